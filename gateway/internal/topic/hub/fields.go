package hub

import (
	"bytes"
	"slices"
	"sync"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// shape is what is known of a publication's Extra, so that it need not be read
// again for each envelope. The zero shape knows nothing, and is always safe.
// The bits are stored; see Pack.
type shape uint8

const (
	fitsEnvelopes shape = 2 << iota // no member is one of inPackets or inSignals
	fitsFeeds                       // no member is one of inFeeds
	onlyData                        // Extra is dataMember and one value

	fitsAll = fitsEnvelopes | fitsFeeds
)

// reserved is the members that one kind of receiver would take for the gateway's.
type reserved struct {
	set     []string // the gateway writes these, so no sender may
	trusted []string // only a back end may write these
	anyCase bool
	absent  shape // says that a publication has none of them
}

var (
	inPackets = reserved{set: []string{"src"}, trusted: []string{"error"}, absent: fitsEnvelopes}
	inSignals = reserved{set: []string{"clients"}, trusted: []string{"error"}, absent: fitsEnvelopes}
	// Back ends read these two, and the JSON decoders of Go and .NET take "Info" for "info".
	inFeeds   = reserved{set: []string{"info"}, trusted: []string{"topic", "offset", "src"}, anyCase: true, absent: fitsFeeds}
	inHistory = reserved{set: []string{"info", "offset"}, trusted: []string{"topic", "src"}, anyCase: true, absent: fitsFeeds}
)

// has reports whether a client, or else a back end, may not write key.
func (r *reserved) has(key []byte, client bool) bool {
	is := func(name string) bool { return string(key) == name || r.anyCase && bytes.EqualFold(key, []byte(name)) }
	return slices.ContainsFunc(r.set, is) || client && slices.ContainsFunc(r.trusted, is)
}

// setFields builds Extra in buf, from all members but type, topic and those of drop.
func (p *Publication) setFields(buf []byte, members jsonscan.Members, drop ...string) {
	p.Extra, p.shape = buf, fitsAll
	dataSize := 0
	for i := range members {
		m := &members[i]
		switch key := view(m.Key); {
		case key == "type" || key == "topic" || slices.Contains(drop, key):
			continue
		case key == "data":
			dataSize = len(m.Value)
		default:
			p.shape &^= clashes(m.Key)
		}
		p.Extra = append(append(p.Extra, ','), m.Raw...)
	}
	if dataSize > 0 && len(p.Extra) == len(dataMember)+dataSize {
		p.shape |= onlyData
	}
}

// clashes returns the bits that a member called key rules out.
func clashes(key []byte) (out shape) {
	for _, r := range [...]*reserved{&inPackets, &inSignals, &inFeeds} {
		if r.has(key, true) {
			out |= r.absent
		}
	}
	return out
}

// appendFields appends Extra without the members that r keeps from its sender.
func (p *Publication) appendFields(dst []byte, r *reserved) []byte {
	if p.shape&r.absent != 0 || len(p.Extra) == 0 {
		return append(dst, p.Extra...)
	}
	// The members are scanned as an object at the end of dst, and those that stay are moved up.
	start := len(dst)
	dst = append(append(dst, p.Extra...), '}')
	dst[start] = '{'
	room := memberLists.Get().(*memberList)
	defer memberLists.Put(room)
	members, _ := jsonscan.Object(room[:0], dst[start:]) // checked when it was published
	dst = dst[:start]
	for _, m := range members {
		if !r.has(m.Key, p.Src != 0) {
			dst = append(append(dst, ','), m.Raw...)
		}
	}
	return dst
}

// memberList has room for the members of nearly any message.
type memberList [32]jsonscan.Member

var memberLists = sync.Pool{New: func() any { return new(memberList) }}
