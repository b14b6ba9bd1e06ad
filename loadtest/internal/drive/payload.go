package drive

import (
	"fmt"
	"math/rand/v2"
	"strings"
)

// content is the kind of data that a workload's messages carry.
type content int

const (
	filler  content = iota // one string; its size leaves out the quotation marks
	records                // an array of nested records
	quotes                 // the prices of many shares, which differ from message to message
)

const (
	objectHead = `{"id":"`
	record     = `{"id":48213,"name":"Zoë Müller","bid":101.25,"open":true,"tags":["a","b"]}`
	noRecords  = `","records":[]}`

	quoteSize = 177
	symbols   = 500
	// quotesPerSymbol makes the quotes repeat only far beyond the 32 KiB that a compressor looks back.
	quotesPerSymbol = 8
)

// sizes returns the smallest and the largest payload.
func (c content) sizes() (low, high int) {
	switch c {
	case records:
		return len(objectHead) + stampSize + len(noRecords) + len(record) + 1, maxPayload
	case quotes:
		return quoteSize, quoteSize
	default:
		return stampSize, maxPayload
	}
}

// payloads are JSON values, each made of the head, a stamp and a tail. The stamp's number chooses the tail, so a
// subscriber can compare every byte without decoding any. A server that decodes and encodes them writes the same bytes.
type payloads struct {
	head  string
	tails []string
}

func (c content) payloads(size int) payloads {
	switch c {
	case records:
		return payloads{objectHead, []string{recordsTail(size - len(objectHead) - stampSize)}}
	case quotes:
		return payloads{objectHead, quoteTails()}
	default:
		return payloads{`"`, []string{strings.Repeat("x", size-stampSize) + `"`}}
	}
}

func (p *payloads) tail(number uint32) string {
	if len(p.tails) == 1 { // spares most workloads a division for each delivery
		return p.tails[0]
	}
	return p.tails[number%uint32(len(p.tails))]
}

// append adds the payload that has a stamp to dst.
func (p *payloads) append(dst []byte, s stamp) []byte {
	dst = append(dst, p.head...)
	dst = append(dst, make([]byte, stampSize)...)
	s.put(dst[len(dst)-stampSize:])
	return append(dst, p.tail(s.number)...)
}

// recordsTail holds as many records as fit in size bytes. The id takes up the rest.
func recordsTail(size int) string {
	count := (size - len(noRecords)) / (len(record) + 1)
	tail := `","records":[` + strings.Repeat(record+",", count-1) + record + `]}`
	return strings.Repeat("x", size-len(tail)) + tail
}

// quoteTails lets each share's price walk at random. Every field keeps its width, so no quote needs padding.
func quoteTails() []string {
	random := rand.New(rand.NewPCG(1, 2))
	price := func(cents int) string { return fmt.Sprintf("%d.%02d", cents/100, cents%100) }
	venues := []string{"XNAS", "XNYS", "ARCX", "BATS", "EDGX", "IEXG"}
	tails := make([]string, symbols*quotesPerSymbol)
	for share := range symbols {
		var symbol [4]byte
		for i := range symbol {
			symbol[i] = 'A' + byte(random.IntN(26))
		}
		bid, volume, trades := 11_000+random.IntN(80_000), 1_000_000+random.IntN(8_000_000), 1000+random.IntN(8000)
		for i := share; i < len(tails); i += symbols {
			bid += random.IntN(21) - 10
			volume += random.IntN(5000)
			trades += random.IntN(20)
			spread := 1 + random.IntN(9)
			tails[i] = fmt.Sprintf(
				`","sym":"%s","bid":"%s","ask":"%s","last":"%s","bidSize":%d,"askSize":%d,"volume":%d,"trades":%d,"venue":"%s"}`,
				symbol[:], price(bid), price(bid+spread), price(bid+random.IntN(spread+1)),
				100*(10+random.IntN(90)), 100*(10+random.IntN(90)), volume, trades, venues[random.IntN(len(venues))])
		}
	}
	return tails
}
