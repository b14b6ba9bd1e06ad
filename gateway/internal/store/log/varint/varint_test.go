package varint_test

import (
	"bytes"
	"math"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
)

func readers(data []byte) map[string]*varint.Reader {
	return map[string]*varint.Reader{"slice": {Rest: data}, "stream": varint.Stream(iotest.HalfReader(bytes.NewReader(data)))}
}

func TestFieldsComeBackAsWritten(t *testing.T) {
	texts := []string{"", "a", strings.Repeat("long", 50_000), strings.Repeat("b", 65_000), "end"}
	var data []byte
	for i, text := range texts {
		data = varint.AppendBytes(varint.Append(data, math.MaxUint64>>i, uint64(i)), text)
	}
	for name, r := range readers(data) {
		for i, text := range texts {
			if r.Number() != math.MaxUint64>>i || r.Flag() != (i > 0) || r.Text() != text || r.Bad {
				t.Fatalf("%s: record %d differs", name, i)
			}
		}
		if len(r.Rest) > 0 {
			t.Errorf("%s: %d bytes are left", name, len(r.Rest))
		}
	}
}

func TestARecordThatIsCutShortIsBadForGood(t *testing.T) {
	whole := varint.AppendBytes(varint.Append(nil, 1<<40), "text")
	records := [][]byte{bytes.Repeat([]byte{0xff}, 20), varint.Append(nil, 1, math.MaxUint64, 7), varint.Append(nil, 1, 1<<50, 7)}
	for size := range whole {
		records = append(records, whole[:size])
	}
	for _, data := range records {
		for name, r := range readers(data) {
			r.Number()
			if text := r.Text(); text != "" || r.Number() != 0 || !r.Bad || len(r.Rest) > 0 {
				t.Errorf("%s of %x: read %q, then %+v", name, data, text, r)
			}
		}
	}
}

func TestReadingASliceMakesNoGarbage(t *testing.T) {
	data := varint.AppendBytes(varint.Append(nil, 300), "text")
	allocations := testing.AllocsPerRun(10, func() {
		r := varint.Reader{Rest: data}
		if r.Number() != 300 || len(r.Bytes()) != 4 {
			t.Error("the fields differ")
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}
