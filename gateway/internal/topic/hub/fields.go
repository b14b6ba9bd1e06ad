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
	noneExact   shape = 2 << iota // no member is one of exactNames
	noneAnyCase                   // no member is one of anyCaseNames
	onlyData                      // Extra is dataMember and one value

	fitsAll = noneExact | noneAnyCase
)

// The names that a shape tells of. An envelope may reserve others, at the cost of a look at each publication's fields.
var (
	exactNames   = Reserved{Set: []string{"src", "clients", "error"}}
	anyCaseNames = Reserved{Set: []string{"info", "topic", "offset", "src"}, AnyCase: true}
)

// Reserved is the members that a receiver would take for the gateway's own.
type Reserved struct {
	// Set is written by the gateway, so no sender may write it.
	Set []string
	// Trusted may be written only by a back end.
	Trusted []string
	AnyCase bool

	absent shape // says that a publication has none of them
}

// Reserve makes r ready for AppendFields.
func Reserve(r Reserved) *Reserved {
	within := func(known *Reserved) bool {
		return !slices.ContainsFunc(slices.Concat(r.Set, r.Trusted), func(name string) bool { return !slices.Contains(known.Set, name) })
	}
	if within(&anyCaseNames) {
		r.absent |= noneAnyCase
	}
	if within(&exactNames) && !r.AnyCase {
		r.absent |= noneExact
	}
	return &r
}

// has reports whether a client, or else a back end, may not write key.
func (r *Reserved) has(key []byte, client bool) bool {
	is := func(name string) bool { return string(key) == name || r.AnyCase && bytes.EqualFold(key, []byte(name)) }
	return slices.ContainsFunc(r.Set, is) || client && slices.ContainsFunc(r.Trusted, is)
}

// AddFields appends to Extra all members but type, topic and those of drop.
func (p *Publication) AddFields(members jsonscan.Members, drop ...string) {
	p.shape, p.data = fitsAll, place{known: true}
	for i := range members {
		m := &members[i]
		switch key := view(m.Key); {
		case key == "type" || key == "topic" || slices.Contains(drop, key):
			continue
		case key == "data":
			end := len(p.Extra) + len(",") + len(m.Raw)
			p.data.start, p.data.end = uint32(end-len(m.Value)), uint32(end)
		default:
			p.shape &^= clashes(m.Key)
		}
		p.Extra = append(append(p.Extra, ','), m.Raw...)
	}
	if int(p.data.start) == len(dataMember) && int(p.data.end) == len(p.Extra) {
		p.shape |= onlyData
	}
}

// clashes returns the bits that a member called key rules out.
func clashes(key []byte) (out shape) {
	if exactNames.has(key, true) {
		out |= noneExact
	}
	if anyCaseNames.has(key, true) {
		out |= noneAnyCase
	}
	return out
}

// AppendFields appends Extra without the members that r keeps from its sender.
func (p *Publication) AppendFields(dst []byte, r *Reserved) []byte {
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
		if !r.has(m.Key, p.Sender.ID != 0) {
			dst = append(append(dst, ','), m.Raw...)
		}
	}
	return dst
}

// memberList has room for the members of nearly any message.
type memberList [32]jsonscan.Member

var memberLists = sync.Pool{New: func() any { return new(memberList) }}
