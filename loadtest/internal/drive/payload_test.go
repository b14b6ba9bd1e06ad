package drive

import (
	"bytes"
	"encoding/json"
	"testing"

	"pgregory.net/rapid"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/client"
)

func TestRecordsAreNestedJSONOfTheSizeAskedFor(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.IntRange(records.sizes()).Draw(t, "size")
		p := records.payloads(size)
		payload := p.append(nil, stamp{})
		var decoded struct {
			ID      string
			Records []struct{ Tags []string }
		}
		if err := json.Unmarshal(payload, &decoded); err != nil || len(payload) != size {
			t.Fatalf("%d bytes, %v", len(payload), err)
		}
		if padding := len(decoded.ID) - stampSize; padding > len(record)+1 || len(decoded.Records[0].Tags) != 2 {
			t.Fatalf("%d bytes of padding in %.200s", padding, payload)
		}
	})
}

func TestQuotesDifferAndHaveOneSymbolForEachTopic(t *testing.T) {
	p := quotes.payloads(quoteSize)
	seen, symbolOf := map[string]bool{}, map[int]string{}
	for n := range symbols * quotesPerSymbol {
		payload := p.append(nil, stamp{number: uint32(n)})
		var quote struct{ Sym string }
		err := json.Unmarshal(payload, &quote)
		if err != nil || len(payload) != quoteSize || bytes.Count(payload, []byte{client.Marker}) != 1 {
			t.Fatalf("%s has %d bytes, %v", payload, len(payload), err)
		}
		if seen[p.tail(uint32(n))] || (n >= symbols && symbolOf[n%symbols] != quote.Sym) {
			t.Fatalf("%s is a repeat, or on the topic of %s", payload, symbolOf[n%symbols])
		}
		seen[p.tail(uint32(n))], symbolOf[n%symbols] = true, quote.Sym
	}
}
