package history

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"strconv"
	"strings"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// maxLags is how many topics of a partition others may overtake at a time. It bounds the length of an id.
const maxLags = 4

// place is how far somebody has got in one partition: through all publications up to serial, except in the topics that
// lag. The places in all partitions make an event id.
type place struct {
	id, serial uint64
	lags       []lag // whose elements never change
}

// lag is a topic that others have overtaken.
type lag struct {
	hash   uint64 // of its name, which an id must not show
	serial uint64
	topic  string // unknown in an id
}

func (p place) hashOf(topic string) uint64 {
	const bits = 40
	sum := sha256.Sum256(append(binary.BigEndian.AppendUint64(nil, p.id), topic...))
	return binary.BigEndian.Uint64(sum[:]) >> (64 - bits)
}

func (p place) lagIndex(topic string) int {
	if len(p.lags) == 0 {
		return -1
	}
	hash := p.hashOf(topic)
	return slices.IndexFunc(p.lags, func(l lag) bool { return l.hash == hash })
}

// of returns the serial up to which a topic's publications have been had.
func (p place) of(topic string) uint64 {
	if i := p.lagIndex(topic); i >= 0 {
		return p.lags[i].serial
	}
	return p.serial
}

// lowest returns the serial up to which all topics' publications have been had.
func (p place) lowest() uint64 {
	serial := p.serial
	for _, l := range p.lags {
		serial = min(serial, l.serial)
	}
	return serial
}

// with returns the place at which a topic has been had up to serial.
func (p place) with(topic string, serial uint64) place {
	p = p.without(topic)
	if serial >= p.serial {
		p.serial = serial
	} else {
		p.lags = append(slices.Clip(p.lags), lag{p.hashOf(topic), serial, topic})
	}
	return p
}

// without returns the place at which a topic does not lag.
func (p place) without(topic string) place {
	if i := p.lagIndex(topic); i >= 0 {
		p.lags = slices.Concat(p.lags[:i], p.lags[i+1:])
	}
	return p
}

func (p place) equal(other place) bool {
	same := func(a, b lag) bool { return a.hash == b.hash && a.serial == b.serial }
	return p.id == other.id && p.serial == other.serial && slices.EqualFunc(p.lags, other.lags, same)
}

// An event id is the history's origin, a hyphen, and the partitions' places with dots between them. A place is its
// serial and then, for each lag, "~HASH_SERIAL". One place alone stands for all partitions, as in stored format 1.

// origin changes with the id of any partition. If all have one id, it is that.
func origin(places []place) uint64 {
	sum := places[0].id
	for i, p := range places {
		sum += uint64(2*i+1) * (p.id - places[0].id)
	}
	return sum
}

// appendID appends the id of places. It also returns where the number stands that tells how far a topic of one
// partition has been had.
func appendID(dst []byte, places []place, partition, lagIndex int) (id []byte, start, end int) {
	dst = strconv.AppendUint(dst, origin(places), 36)
	number := func(before byte, n uint64, wanted bool) {
		dst = append(dst, before)
		from := len(dst)
		dst = strconv.AppendUint(dst, n, 10)
		if wanted {
			start, end = from, len(dst)
		}
	}
	separator := byte('-')
	for i, p := range places {
		number(separator, p.serial, i == partition && lagIndex < 0)
		separator = '.'
		for j, l := range p.lags {
			dst = strconv.AppendUint(append(dst, '~'), l.hash, 36)
			number('_', l.serial, i == partition && j == lagIndex)
		}
	}
	return dst, start, end
}

func idOf(places []place) string {
	id, _, _ := appendID(nil, places, -1, -1)
	return string(id)
}

// formOf returns the form of the ids of a topic's publications. places is where the first of them leads.
func formOf(places []place, partition int, topic string) *hub.IDForm {
	var room [96]byte
	id, start, end := appendID(room[:0], places, partition, places[partition].lagIndex(topic))
	text := string(id)
	return &hub.IDForm{Before: text[:start], After: text[end:]}
}

// parseID returns the places in an id, if that is of the history in which present is.
func parseID(id string, present []place) (places []place, ok bool) {
	ok = true
	number := func(text string, base int) uint64 {
		n, err := strconv.ParseUint(text, base, 64)
		ok = ok && err == nil
		return n
	}
	first, rest, _ := strings.Cut(id, "-")
	parts := strings.SplitN(rest, ".", len(present)+1)
	if len(parts) == 1 {
		parts = slices.Repeat(parts, len(present))
	}
	if number(first, 36) != origin(present) || len(parts) != len(present) {
		return nil, false
	}
	for i, part := range parts {
		// A cursor's id can have its client's lags and this node's, and a receipt's has one more.
		fields := strings.SplitN(part, "~", 2*maxLags+2)
		p := place{id: present[i].id, serial: number(fields[0], 10)}
		for _, field := range fields[1:] {
			hash, serial, _ := strings.Cut(field, "_")
			p.lags = append(p.lags, lag{hash: number(hash, 36), serial: min(number(serial, 10), p.serial)})
		}
		places = append(places, p)
	}
	return places, ok
}
