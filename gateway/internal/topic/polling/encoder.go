package polling

import (
	"slices"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// maxRemembered bounds an encoder's memory, in bytes.
const maxRemembered = 1 << 20

// encoder writes publications in the protocol's envelope. It remembers the latest, because a topic's mailboxes are
// read one after the other. A registry keeps its encoders in a pool, which in effect gives each loop one.
type encoder struct {
	envelope hub.Envelope
	known    map[runKey]encodedRun
	text     []byte // of all in known
}

// runKey is equal for the runs that different loops have made of the same publications.
type runKey struct {
	first *hub.Publication
	count int
}

type encodedRun struct {
	publications []*hub.Publication
	text         []byte
}

// encode returns the publications on one line, each after a comma. The result is good until the next call.
func (e *encoder) encode(publications []*hub.Publication) []byte {
	key := runKey{publications[0], len(publications)}
	if known := e.known[key]; slices.Equal(known.publications, publications) {
		return known.text
	}
	if len(e.text)+len(e.known)*entryWeight > maxRemembered {
		clear(e.known)
		e.text = e.text[:0]
	}
	start := len(e.text)
	for _, p := range publications {
		e.text = e.envelope.AppendPublication(append(e.text, ','), p)
	}
	text := e.text[start:]
	jsonscan.Flatten(text)
	e.known[key] = encodedRun{publications, text}
	return text
}
