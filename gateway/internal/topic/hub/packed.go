package hub

// Packed is a publication's content as the history stores it and as nodes send it to each other.
//
// In that format a record with Info has data as its only field, and nodes of one
// cluster that run different releases rely on it. So a publication with other
// fields has its Info as a last field, and the size of that in Flags.
type Packed struct {
	Flags        uint64
	Info, Binary []byte
	// Fields is one run of members, in pieces so that packing copies nothing.
	Fields [3][]byte
}

const (
	flagClashes = 1 // the opposite of fitsEnvelopes
	shapeMask   = fitsAll | onlyData
	// tailShift is where Flags has the size of an Info among the fields.
	tailShift = 7
)

var infoMemberBytes = []byte(infoMember)

// FieldsSize returns the bytes of all pieces of Fields.
func (k *Packed) FieldsSize() int { return len(k.Fields[0]) + len(k.Fields[1]) + len(k.Fields[2]) }

// Pack returns p's content, which shares p's bytes.
func (p *Publication) Pack() Packed {
	k := Packed{Flags: uint64(p.shape), Info: p.Info, Binary: p.Binary, Fields: [3][]byte{p.Extra}}
	if p.shape&fitsEnvelopes == 0 {
		k.Flags |= flagClashes
	}
	if len(p.Info) > 0 && p.shape&onlyData == 0 {
		k.Flags |= uint64(len(p.Info)) << tailShift
		k.Info, k.Fields[1], k.Fields[2] = nil, infoMemberBytes, p.Info
	}
	return k
}

// Unpack sets p's content from that of a Packed, and shares its bytes.
func (p *Publication) Unpack(flags uint64, info, binary, fields []byte) {
	p.shape, p.Info, p.Binary, p.Extra = shape(flags)&shapeMask, info, binary, fields
	tail := flags >> tailShift
	if tail > 0 && tail+uint64(len(infoMember)) <= uint64(len(fields)) {
		end := len(fields) - int(tail) - len(infoMember)
		p.Extra, p.Info = fields[:end:end], fields[end+len(infoMember):]
	}
}
