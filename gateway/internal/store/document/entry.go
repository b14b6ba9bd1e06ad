package document

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
)

// The log's format.
//
// An entry is any number of changes, then their CRC-32 (IEEE, big-endian). A change is the number of keys in its
// path, each key, then its value as JSON, which is empty for a delete. Numbers are uvarints, and a text is its
// length and its bytes. An entry lies in one or more consecutive messages, each led by a byte of flags.
const (
	// Only an entry's last message is announced. A large entry sent at once to every node would
	// get them disconnected as slow, so they fetch its other parts at their own pace.
	partSubject = "part"

	firstPart byte = 1
	lastPart  byte = 2

	// maxPartBytes keeps one message from holding up a connection, whatever the server allows.
	maxPartBytes = 1 << 20
)

var errBadEntry = errors.New("the entry is unreadable")

// Change is one write to the document.
type Change struct {
	Path []string
	// Value is what to put. An absent value deletes.
	Value tree.Value
	// Account is that of the user who writes, and may be nil. It is not stored.
	Account *limit.Account
}

// Apply returns root after the change, and false if it deleted what was not there.
func (c Change) Apply(root tree.Value) (_ tree.Value, changed bool) {
	switch {
	case c.Value.Exists():
		return root.Put(c.Path, c.Value), true
	case root.Get(c.Path...).Exists():
		return root.Delete(c.Path), true
	default:
		return root, false
	}
}

// size is about what the change takes in the log and in memory.
func (c Change) size() int {
	const keyOverhead = 16
	size := c.Value.Size()
	for _, key := range c.Path {
		size += keyOverhead + len(key)
	}
	return size
}

func encodeEntry(changes []Change) []byte {
	var entry []byte
	for _, c := range changes {
		entry = varint.Append(slices.Grow(entry, c.size()+3*binary.MaxVarintLen64), uint64(len(c.Path)))
		for _, key := range c.Path {
			entry = varint.AppendBytes(entry, key)
		}
		entry = c.Value.Append(varint.Append(entry, uint64(c.Value.Size())))
	}
	return binary.BigEndian.AppendUint32(entry, crc32.ChecksumIEEE(entry))
}

func decodeEntry(entry []byte) ([]Change, error) {
	end := len(entry) - crc32.Size
	if end < 0 || binary.BigEndian.Uint32(entry[end:]) != crc32.ChecksumIEEE(entry[:end]) {
		return nil, errBadEntry
	}
	var changes []Change
	for r := (varint.Reader{Rest: entry[:end]}); len(r.Rest) > 0; {
		// Each key takes a byte at least, and so does the value. A count that is false therefore leaves r bad.
		keys := r.Number()
		c := Change{Path: make([]string, min(keys, uint64(len(r.Rest))))}
		for i := range c.Path {
			c.Path[i] = r.Text()
		}
		var err error
		if value := r.Text(); r.Bad {
			err = errBadEntry
		} else if value != "" {
			c.Value, err = tree.Parse(value)
		}
		if err != nil {
			return nil, err
		}
		changes = append(changes, c)
	}
	return changes, nil
}

// entryMessages returns the messages that hold changes, to be written as one atomic batch.
func (d *Document) entryMessages(changes []Change) []*nats.Msg {
	var msgs []*nats.Msg
	for part := range slices.Chunk(encodeEntry(changes), min(d.store.MaxPayload(), maxPartBytes)) {
		msgs = append(msgs, d.log.Message(partSubject, append([]byte{0}, part...)))
	}
	msgs[0].Data[0] |= firstPart
	last := msgs[len(msgs)-1]
	last.Data[0] |= lastPart
	last.Subject = d.log.Root + log.Announced
	return msgs
}
