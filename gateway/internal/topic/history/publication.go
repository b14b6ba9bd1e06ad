package history

import (
	"slices"

	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// appendPublication appends the stored form of a hub.Packed: four varints, which are its flags, its sender and the
// lengths of Info and Binary. Then come Info, Binary and Fields.
func appendPublication(dst []byte, p *hub.Publication) []byte {
	var room [128]byte
	k := p.Pack(room[:0])
	dst = varint.Append(dst, k.Flags, k.SenderID, uint64(len(k.Info)), uint64(len(k.Binary)))
	for _, part := range [...][]byte{k.Info, k.Binary, k.Fields[0], k.Fields[1], k.Fields[2]} {
		dst = append(dst, part...)
	}
	return dst
}

// segment is publications of one topic that go out one after another.
type segment struct {
	topic   string
	origin  uint64
	epoch   string
	entries []stored.Entry
	from    place // in its partition, from which the first leads on
	form    *hub.IDForm
}

// publication returns an entry as the hub knows it. It shares the entry's bytes, which never change.
func (s *segment) publication(e stored.Entry) hub.Publication {
	p := hub.Publication{Topic: bytesOf(s.topic), Origin: s.origin, Serial: e.Serial, Epoch: s.epoch, Offset: e.Offset, Form: s.form}
	r := varint.Reader{Rest: e.Data}
	k := hub.Packed{Flags: r.Number(), SenderID: r.Number()}
	infoSize, binarySize := r.Number(), r.Number()
	k.Info, k.Binary = r.Take(infoSize), r.Take(binarySize)
	k.Fields[0] = slices.Clip(r.Rest)
	p.Unpack(k)
	return p
}
