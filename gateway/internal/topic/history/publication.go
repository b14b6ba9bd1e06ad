package history

import (
	"slices"
	"strconv"
	"strings"
	"unsafe"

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

// publication returns an entry as the hub knows it. It shares the entry's bytes, which never change.
func publication(id uint64, topic string, epoch uint64, e stored.Entry) hub.Publication {
	p := hub.Publication{
		Topic:  unsafe.Slice(unsafe.StringData(topic), len(topic)),
		Origin: id, Serial: e.Serial, Epoch: epoch, Offset: e.Offset,
	}
	r := varint.Reader{Rest: e.Data}
	k := hub.Packed{Flags: r.Number(), SenderID: r.Number()}
	infoSize, binarySize := r.Number(), r.Number()
	k.Info, k.Binary = r.Take(infoSize), r.Take(binarySize)
	k.Fields[0] = slices.Clip(r.Rest)
	p.Unpack(k)
	return p
}

// PositionOf returns the position after p, or the zero Position if p is not stored.
func PositionOf(p *hub.Publication) hub.Position {
	if p.Offset == 0 {
		return hub.Position{}
	}
	return hub.Position{Epoch: epochName(p.Origin, p.Epoch), Offset: p.Offset}
}

func epochName(id, epoch uint64) string {
	return strconv.FormatUint(id, 36) + "." + strconv.FormatUint(epoch, 36)
}

// continues reports whether offsets under the named epoch are those of t.
func continues(v stored.View, t stored.Topic, name string) bool {
	first, second, _ := strings.Cut(name, ".")
	id, idErr := strconv.ParseUint(first, 36, 64)
	epoch, epochErr := strconv.ParseUint(second, 36, 64)
	return idErr == nil && epochErr == nil && id == v.ID && t.Continues(epoch)
}
