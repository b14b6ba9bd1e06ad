package backup

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"io"
	"math"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	// maxHeaderBytes keeps a large file of another kind from being read whole.
	maxHeaderBytes = 4 << 10
	// maxLineBytes bounds a record, and so the document.
	maxLineBytes = math.MaxInt32
	// maxNodeID is far beyond any real counter, and leaves room to count on.
	maxNodeID = 1 << 53
)

// Read calls visit for each record of a backup, in order, and stops at its first error. The checksum is verified last,
// so read a file once without acting on it.
//
// What editors and shells do to text is undone: a byte-order mark, UTF-16, CRLF and blank lines change nothing.
func Read(file io.Reader, visit func(Record) error) (Summary, error) {
	text := bufio.NewReaderSize(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), 64<<10)
	r := reader{text: text, sum: sha256.New(), tally: newTally()}
	if err := r.header(); err != nil {
		return Summary{}, err
	}
	for r.tally.Checksum == "" {
		if err := r.record(visit); err != nil {
			return Summary{}, err
		}
	}
	return r.tally.Summary, r.end()
}

type reader struct {
	text   *bufio.Reader
	number int  // of the line last read
	ended  bool // that line had its line feed
	sum    hash.Hash
	tally  tally
}

var errLongLine = errors.New("a line is too long")

// line returns the next line that is not blank, without the white space round it, or io.EOF.
func (r *reader) line(limit int) ([]byte, error) {
	var line []byte
	for {
		piece, err := r.text.ReadSlice('\n')
		if len(piece) > limit-len(line) {
			return nil, errLongLine
		}
		line = append(line, piece...)
		if errors.Is(err, bufio.ErrBufferFull) {
			continue
		}
		if err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
		r.number, r.ended = r.number+1, err == nil
		line = bytes.Trim(line, " \t\r\n")
		if len(line) > 0 {
			return line, nil
		}
		if err != nil {
			return nil, err
		}
	}
}

func (r *reader) count(line []byte) {
	r.sum.Write(line)
	r.sum.Write([]byte{'\n'})
}

func (r *reader) damaged(cause error) error {
	return fmt.Errorf("%w: line %d: %w", ErrDamaged, r.number, cause)
}

func (r *reader) header() error {
	if magic, _ := r.text.Peek(2); string(magic) == "\x1f\x8b" {
		return fmt.Errorf("%w: it is compressed with gzip, so unpack it first", ErrNotBackup)
	}
	line, err := r.line(maxHeaderBytes)
	switch {
	case errors.Is(err, io.EOF):
		return fmt.Errorf("%w: the file is empty", ErrNotBackup)
	case err != nil && !errors.Is(err, errLongLine):
		return err
	}
	var h header
	_ = json.Unmarshal(line, &h) // the name and the version decide, whatever a later version puts beside them
	switch {
	case h.Format != formatName || h.Version < 1:
		return fmt.Errorf(`%w: its first line is not a header with "format":%q and a version`, ErrNotBackup, formatName)
	case h.Version > Version:
		return fmt.Errorf("%w: it has format version %d, and this binary reads up to %d", ErrNewer, h.Version, Version)
	}
	r.count(line)
	return nil
}

// record visits the next record, or checks the trailer and notes its checksum.
func (r *reader) record(visit func(Record) error) error {
	line, err := r.line(maxLineBytes)
	switch {
	case errors.Is(err, io.EOF):
		return fmt.Errorf("%w: it has no last line with a checksum", ErrCut)
	case errors.Is(err, errLongLine):
		return r.damaged(err)
	case err != nil:
		return err
	}
	var entry struct {
		Record
		Checksum *string `json:"sha256"`
	}
	switch err := json.Unmarshal(line, &entry); {
	case err != nil && !r.ended:
		return fmt.Errorf("%w: it ends inside line %d", ErrCut, r.number)
	case err != nil:
		return r.damaged(err)
	case !utf8.Valid(line):
		return r.damaged(errors.New("it is not UTF-8"))
	case entry.Checksum != nil:
		r.tally.Checksum = hex.EncodeToString(r.sum.Sum(nil))
		if *entry.Checksum != r.tally.Checksum {
			return r.damaged(errors.New("the checksum does not match the lines before it"))
		}
		return nil
	case entry.kinds() != 1:
		return r.damaged(errors.New(`a record must have exactly one of "lastNode", "document", "subscriber", "message", ` +
			`"deletedQueue", "historyTopic", "publication", "historyGap", "historyBreak" and "revocation"`))
	}
	if err := r.tally.add(entry.Record); err != nil {
		return r.damaged(err)
	}
	r.count(line)
	return visit(entry.Record)
}

func (r *reader) end() error {
	switch _, err := r.line(maxHeaderBytes); {
	case errors.Is(err, io.EOF):
		return nil
	case err == nil || errors.Is(err, errLongLine):
		return r.damaged(errors.New("there is more after the checksum"))
	default:
		return err
	}
}
