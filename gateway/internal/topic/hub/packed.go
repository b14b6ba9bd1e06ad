package hub

// Packed is a publication's content as the history stores it and as nodes send it to each other.
//
// A record with Info has data as its only field. A publication with other fields
// has its Info as a last field, and the size of that in Flags.
type Packed struct {
	Flags, SenderID uint64
	// Info is the sender as JSON. It may be empty for an anonymous one.
	Info, Binary []byte
	// Fields is one run of members, in pieces so that packing copies none.
	Fields [3][]byte
}

const (
	flagClashes    = 1  // the opposite of noneExact
	flagFromEngine = 16 // a stored publication whose Scope is ThisNode
	shapeMask      = fitsAll | onlyData
	// tailShift is where Flags has the size of an Info among the fields.
	tailShift = 7
)

// Pack returns p's content, which shares p's bytes. Its Info is appended to room.
func (p *Publication) Pack(room []byte) Packed {
	k := Packed{Flags: uint64(p.shape), SenderID: p.Sender.ID, Binary: p.Binary, Fields: [3][]byte{p.Extra}}
	if p.shape&noneExact == 0 {
		k.Flags |= flagClashes
	}
	if p.Scope == ThisNode {
		k.Flags |= flagFromEngine
	}
	if !p.signed || p.Sender.ID == 0 {
		return k
	}
	k.Info = p.Sender.AppendJSON(room)
	if p.shape&onlyData == 0 {
		k.Flags |= uint64(len(k.Info)) << tailShift
		k.Info, k.Fields[1], k.Fields[2] = nil, bytesOf(infoMember), k.Info
	}
	return k
}

// Unpack sets p's content from k, whose Fields are in one piece. It shares k's bytes.
func (p *Publication) Unpack(k Packed) {
	fields, info := k.Fields[0], k.Info
	tail := k.Flags >> tailShift
	if tail > 0 && tail+uint64(len(infoMember)) <= uint64(len(fields)) {
		end := len(fields) - int(tail) - len(infoMember)
		fields, info = fields[:end:end], fields[end+len(infoMember):]
	}
	p.shape, p.Extra, p.Binary = shape(k.Flags)&shapeMask, fields, k.Binary
	p.data = place{}
	if k.Flags&flagFromEngine != 0 {
		p.Scope = ThisNode
	}
	p.Sender, p.signed = Identity{ID: k.SenderID}, len(info) > 0
	if p.signed {
		p.Sender = parseIdentity(k.SenderID, info)
	}
}
