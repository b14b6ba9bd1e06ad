// Package backup is the file that holds all of a deployment's stored data: JSON Lines, with a header that names the
// format version, one record a line, and a trailer with a checksum. docs/operations/storage.md shows an example.
package backup

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"time"
)

const formatName = "signalbox-backup"

// Version is the newest format version. Version 2 added to what is saved of a history.
const Version = 2

// The causes for which a file is refused.
var (
	ErrNotBackup = errors.New("not a Signalbox backup")
	ErrNewer     = errors.New("the backup comes from a newer release")
	ErrCut       = errors.New("the backup is cut short")
	ErrDamaged   = errors.New("the backup is damaged")
)

type header struct {
	Format  string    `json:"format"`
	Version int       `json:"version"`
	Created time.Time `json:"created"`
}

// Record is one line of data. Exactly one field is set.
type Record struct {
	// LastNode is the highest node id that was given out.
	LastNode *uint64 `json:"lastNode,omitempty"`
	// Document is the whole Icepeak document.
	Document   json.RawMessage `json:"document,omitempty"`
	Subscriber *Subscriber     `json:"subscriber,omitempty"`
	Message    *Message        `json:"message,omitempty"`
	// DeletedQueue names a queue that was deleted while the backup was made. Its messages before this line do not count.
	DeletedQueue *string       `json:"deletedQueue,omitempty"`
	HistoryTopic *HistoryTopic `json:"historyTopic,omitempty"`
	Publication  *Publication  `json:"publication,omitempty"`
	HistoryGap   *HistoryGap   `json:"historyGap,omitempty"`
	HistoryBreak *HistoryBreak `json:"historyBreak,omitempty"`
	Revocation   *Revocation   `json:"revocation,omitempty"`
}

// kinds counts the fields that are set.
func (r *Record) kinds() (n int) {
	for _, field := range reflect.ValueOf(r).Elem().Fields() {
		if !field.IsNil() {
			n++
		}
	}
	return n
}

// Subscriber is a polling subscriber.
type Subscriber struct {
	ID      string    `json:"id"`
	Owner   string    `json:"owner,omitempty"`
	Expires time.Time `json:"expires,omitzero"`
	Topics  []string  `json:"topics"`
	// Issued is the latest "iat" of its tokens, and Admin says that the first was an admin's.
	Issued time.Time `json:"issued,omitzero"`
	Admin  bool      `json:"admin,omitempty"`
	// Info is the info claim that presence shows for it.
	Info string `json:"info,omitempty"`
}

// Message is one message of a queue. A queue's messages stand in the order of their nonces, from 0.
type Message struct {
	Queue string          `json:"queue"`
	Nonce uint64          `json:"nonce"`
	Body  json.RawMessage `json:"body"`
}

// HistoryTopic is a topic that has a history. Its publications and gaps follow it, in the order of their offsets. An
// offset after Dropped that is in neither has been removed.
type HistoryTopic struct {
	Topic string `json:"topic"`
	// Offset is that of the topic's newest publication, whether or not it is still kept.
	Offset uint64 `json:"offset"`
	// Dropped is the newest offset that has been dropped. Without it, all before the first publication have been.
	Dropped *uint64 `json:"dropped,omitempty"`
	// TTL is in nanoseconds, and 0 if it is not known.
	TTL time.Duration `json:"ttl,omitempty"`
}

// Publication is one publication in a topic's history.
type Publication struct {
	Topic  string `json:"topic"`
	Offset uint64 `json:"offset"`
	// Serial is only in version 1, whose release needs it.
	Serial uint64    `json:"serial,omitempty"`
	Time   time.Time `json:"time"`
	Body   []byte    `json:"body"`
}

// HistoryGap says that a topic's publications after the one before, and up to Offset, are missing.
type HistoryGap struct {
	Topic  string `json:"topic"`
	Offset uint64 `json:"offset"`
}

// HistoryBreak says that publications to a pattern's topics may have gone unstored, without taking an offset.
type HistoryBreak struct {
	Pattern string `json:"pattern"`
	// Scope narrows that down, in the history's own form.
	Scope json.RawMessage `json:"scope,omitempty"`
	Time  time.Time       `json:"time"`
}

// Revocation refuses a user's tokens that were issued before a time.
type Revocation struct {
	User   string    `json:"user"`
	Before time.Time `json:"before"`
	// Expires is when the revocation is forgotten. Zero means never.
	Expires time.Time `json:"expires,omitzero"`
}

// Summary says what a file holds.
type Summary struct {
	Document     bool
	Subscribers  int
	Queues       int
	Messages     int
	Publications int
	Revocations  int
	// Checksum is the SHA-256, in hex, of every line before the trailer, each ended by a line feed.
	Checksum string
}

// tally counts records, and holds them to the rules that span lines.
type tally struct {
	Summary
	lengths     map[string]uint64
	subscribers map[string]struct{}
}

func newTally() tally {
	return tally{lengths: map[string]uint64{}, subscribers: map[string]struct{}{}}
}

func (t *tally) add(r Record) error {
	switch {
	case r.LastNode != nil && *r.LastNode > maxNodeID:
		return errors.New("the node id is out of range")
	case r.Document != nil && t.Document:
		return errors.New("a second document")
	case r.Document != nil:
		t.Document = true
	case r.Subscriber != nil: // one that was stored again during the backup has two lines, and the later one wins
		t.subscribers[r.Subscriber.ID] = struct{}{}
	case r.Message != nil:
		if want := t.lengths[r.Message.Queue]; r.Message.Nonce != want {
			return fmt.Errorf("a queue has nonce %d where %d is due", r.Message.Nonce, want)
		}
		if !bytes.HasPrefix(r.Message.Body, []byte("{")) {
			return errors.New("a queue message is not a JSON object")
		}
		t.lengths[r.Message.Queue]++
		t.Messages++
	case r.DeletedQueue != nil:
		t.Messages -= int(t.lengths[*r.DeletedQueue])
		delete(t.lengths, *r.DeletedQueue)
	case r.Publication != nil:
		t.Publications++
	case r.Revocation != nil:
		t.Revocations++
	}
	t.Subscribers, t.Queues = len(t.subscribers), len(t.lengths)
	return nil
}
