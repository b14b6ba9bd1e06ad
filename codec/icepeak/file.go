package icepeak

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/textfile"
)

// ParseValue returns the one JSON value in a data file or PUT body, as UTF-8. The input is UTF-8, or
// UTF-16 with a byte-order mark. The result may alias it.
func ParseValue(data []byte, limit jsonscan.Depth) ([]byte, error) {
	if bytes.HasPrefix(data, []byte("SQLite format 3\x00")) {
		return nil, errors.New("this is an SQLite database: convert it with " +
			"`sqlite3 icepeak.db 'SELECT value FROM icepeak' > icepeak.json`")
	}
	text, err := textfile.ToUTF8(data)
	if err != nil {
		return nil, err
	}
	return limit.Valid(text)
}

// Change is one line of a journal.
type Change struct {
	Path  []string
	Value []byte // valid JSON to put, or nil to delete
}

// ParseJournal returns a journal's changes, which may alias data. A last line that breaks off was
// torn by a crash: it is left out and reported. Any other bad line is an error, since the changes
// after it could depend on it.
func ParseJournal(data []byte) (changes []Change, torn bool, err error) {
	text, err := textfile.ToUTF8(data)
	if err != nil {
		return nil, false, err
	}
	number, rest := 0, text
	for line := range bytes.Lines(text) {
		rest = rest[len(line):]
		number++
		if isBlank(line) {
			continue
		}
		members, err := jsonscan.Depth(jsonscan.MaxDepth+1).Object(nil, line)
		if err != nil && isBlank(rest) && isTorn(line) {
			return changes, true, nil
		}
		var change Change
		if err == nil {
			change, err = parseChange(members)
		}
		if err != nil {
			return nil, false, fmt.Errorf("line %d: %w", number, err)
		}
		changes = append(changes, change)
	}
	return changes, false, nil
}

// isTorn reports whether a line could be what a crash left of a change: its start, then perhaps the
// zeros of a block that was never written.
func isTorn(line []byte) bool {
	line = bytes.TrimRight(line, "\r\n\x00")
	err := json.NewDecoder(bytes.NewReader(line)).Decode(new(json.RawMessage))
	return errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF)
}

func parseChange(members jsonscan.Members) (Change, error) {
	path, ok := jsonscan.Texts(members.Get("path"))
	if !ok {
		return Change{}, errors.New(`"path" must be an array of strings`)
	}
	if len(path) > jsonscan.MaxDepth {
		return Change{}, errPathDepth
	}
	switch op, _ := jsonscan.Text(members.Get("op")); {
	case string(op) == "delete":
		return Change{Path: path}, nil
	case string(op) != "put":
		return Change{}, errors.New(`"op" must be "put" or "delete"`)
	case members.Get("value") == nil:
		return Change{}, errors.New(`a put needs a "value"`)
	default:
		return Change{Path: path, Value: members.Get("value")}, nil
	}
}

func isBlank(text []byte) bool { return len(bytes.TrimLeft(text, " \t\r\n")) == 0 }
