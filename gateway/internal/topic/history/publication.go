package history

import (
	"encoding/binary"
	"strconv"
	"strings"
	"unsafe"

	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// A stored publication is four varints, which are its flags, its sender and the lengths of Info and Binary. Then come
// Info, Binary and Extra.
const flagClashes = 1

func appendPublication(dst []byte, p *hub.Publication) []byte {
	var flags uint64
	if p.Clashes {
		flags = flagClashes
	}
	for _, number := range [...]uint64{flags, p.Src, uint64(len(p.Info)), uint64(len(p.Binary))} {
		dst = binary.AppendUvarint(dst, number)
	}
	return append(append(append(dst, p.Info...), p.Binary...), p.Extra...)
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
	p.Clashes, p.Src = flags&flagClashes != 0, src
	p.Info, p.Binary = take(infoSize), take(binarySize)
	p.Extra = take(uint64(len(rest)))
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
