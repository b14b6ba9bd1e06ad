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
	"strings"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// Writer writes a backup, which is whole only once Close has returned nil.
type Writer struct {
	file  *bufio.Writer
	sum   hash.Hash
	lines io.Writer // to both
	tally tally
}

// NewWriter starts a backup of the given format version.
func NewWriter(w io.Writer, version int, created time.Time) (*Writer, error) {
	b := &Writer{file: bufio.NewWriterSize(w, 64<<10), sum: sha256.New(), tally: newTally()}
	b.lines = io.MultiWriter(b.file, b.sum)
	return b, json.NewEncoder(b.lines).Encode(header{Format: formatName, Version: version, Created: created.UTC().Truncate(time.Second)})
}

// LastNode writes the highest node id that was given out.
func (w *Writer) LastNode(id uint64) error { return w.encode(Record{LastNode: &id}) }

// Subscriber writes a polling subscriber.
func (w *Writer) Subscriber(sub Subscriber) error { return w.encode(Record{Subscriber: &sub}) }

// DeletedQueue takes back the messages written so far of a queue.
func (w *Writer) DeletedQueue(queue string) error { return w.encode(Record{DeletedQueue: &queue}) }

// History writes a record of the topics' history.
func (w *Writer) History(r Record) error { return w.encode(r) }

// Revocation writes a user's revocation.
func (w *Writer) Revocation(r Revocation) error { return w.encode(Record{Revocation: &r}) }

func (w *Writer) encode(r Record) error {
	if err := w.tally.add(r); err != nil {
		return err
	}
	encoder := json.NewEncoder(w.lines)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(r)
}

// Document writes the document, which must be JSON on one line.
func (w *Writer) Document(text io.Reader) error {
	if err := w.tally.add(Record{Document: json.RawMessage{}}); err != nil {
		return err
	}
	_, err := io.Copy(w.lines, io.MultiReader(strings.NewReader(`{"document":`), text, strings.NewReader("}\n")))
	return err
}

// Message writes a queue's next message. Its body must be a JSON object on one line, and is kept byte for byte.
func (w *Writer) Message(m Message) error {
	if err := w.tally.add(Record{Message: &m}); err != nil {
		return err
	}
	if bytes.IndexByte(m.Body, '\n') >= 0 || !json.Valid(m.Body) {
		return errors.New("a queue message is not JSON on one line")
	}
	_, err := fmt.Fprintf(w.lines, `{"message":{"queue":%s,"nonce":%d,"body":%s}}`+"\n",
		jsonscan.AppendString(nil, m.Queue), m.Nonce, []byte(m.Body))
	return err
}

// Close writes the trailer. It does not close the underlying writer.
func (w *Writer) Close() (Summary, error) {
	w.tally.Checksum = hex.EncodeToString(w.sum.Sum(nil))
	if _, err := fmt.Fprintf(w.file, `{"sha256":%q}`+"\n", w.tally.Checksum); err != nil {
		return Summary{}, err
	}
	return w.tally.Summary, w.file.Flush()
}
