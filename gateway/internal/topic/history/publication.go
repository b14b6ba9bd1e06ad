package history

import (
	"encoding/binary"
	"strconv"
	"strings"
	"unsafe"

	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// appendPublication appends the stored form of a hub.Packed: four varints, which are its flags, its sender and the
// lengths of Info and Binary. Then come Info, Binary and Fields.
func appendPublication(dst []byte, p *hub.Publication) []byte {
	k := p.Pack()
	for _, number := range [...]uint64{k.Flags, p.Src, uint64(len(k.Info)), uint64(len(k.Binary))} {
		dst = binary.AppendUvarint(dst, number)
	}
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
	rest := e.Data
	number := func() uint64 {
		value, n := binary.Uvarint(rest)
		rest = rest[max(n, 0):]
		return value
	}
	take := func(size uint64) (data []byte) {
		size = min(size, uint64(len(rest)))
		data, rest = rest[:size:size], rest[size:]
		return data
	}
	flags, src, infoSize, binarySize := number(), number(), number(), number()
	p.Src = src
	info, text := take(infoSize), take(binarySize)
	p.Unpack(flags, info, text, take(uint64(len(rest))))
	return p
}

// Position is a place in one topic: after the publication with this offset, or at the start for offset 0.
type Position struct {
	// Epoch names the numbering that Offset belongs to.
	Epoch  string
	Offset uint64
}

// PositionOf returns the position after p, or the zero Position if p is not stored.
func PositionOf(p *hub.Publication) Position {
	if p.Offset == 0 {
		return Position{}
	}
	return Position{epochName(p.Origin, p.Epoch), p.Offset}
}

func epochName(id, epoch uint64) string {
	return strconv.FormatUint(id, 36) + "." + strconv.FormatUint(epoch, 36)
}

// continues reports whether offsets under the named epoch are those of t.
func continues(v stored.View, t stored.Topic, name string) bool {
	id, epoch, ok := parseEpoch(name)
	return ok && id == v.ID && t.Continues(epoch)
}

func parseEpoch(name string) (id, epoch uint64, ok bool) {
	first, second, _ := strings.Cut(name, ".")
	id, idErr := strconv.ParseUint(first, 36, 64)
	epoch, epochErr := strconv.ParseUint(second, 36, 64)
	return id, epoch, idErr == nil && epochErr == nil
}
