package jsonscan

import "math/bits"

//go:generate go run -C avo . -out classify_amd64.s

// The vector path finds the end of one string, array or object, and checks it a block at a time with arithmetic on bit
// masks, after Langdale and Lemire's "Parsing Gigabytes of JSON per Second". It names no fault. When it gives up, the
// portable code reads the same value, so results and errors do not depend on the processor.

const (
	// The portable code is faster for a string that ends within shortText bytes, and for a string or a container
	// that starts this near to the end of the input.
	shortText          = 48
	shortTextRest      = 256
	shortContainerRest = 48

	maxVectorDepth = 62 // what grammar.stack holds
)

// vectorText returns the end of the string that goes on at i, or failed. i is not within a character or an escape.
func (s *scanner) vectorText(i int) int {
	r := blockReader{data: s.data, next: i, inside: ^uint64(0)}
	var room [1]block
	if len(r.read(room[:])) == 0 {
		return failed
	}
	return room[0].offset + bits.TrailingZeros64(room[0].quote) + 1
}

// vectorContainer returns the end of the array or object that opens at start, or failed. It may be levels deep.
func (s *scanner) vectorContainer(start, levels int) int {
	r := blockReader{data: s.data, next: start}
	g := grammar{stack: 1, fullStack: 2 << min(levels, maxVectorDepth), afterSeparator: 1}
	var room [8]block
	// Reading starts small, since what is read beyond the container's end is wasted.
	for count := 1; ; count = min(2*count, len(room)) {
		blocks := r.read(room[:count])
		if len(blocks) == 0 {
			return failed
		}
		for i := range blocks {
			b := &blocks[i]
			inObject, last, ok := g.nest(b)
			scalar := ^(b.inside | b.quote | b.space | b.comma | b.colon | b.open | b.close)
			first := scalar &^ g.afterScalar.shift(scalar)
			letters := scalar &^ (b.digit | b.dot | b.minus)
			afterLetter := g.afterLetter.shift(letters)

			within := last<<1 - 1 // all bits if the container goes on
			faults := g.orderFaults(b, inObject, first) | g.numberFaults(b, first, afterLetter)
			if !ok || faults&within != 0 {
				return failed
			}
			for words := letters &^ afterLetter & within; words != 0; words &= words - 1 {
				if !s.word(b.offset+bits.TrailingZeros64(words), words&-words&first != 0) {
					return failed
				}
			}
			if last != 0 {
				return b.offset + bits.Len64(last)
			}
		}
	}
}

// carry is the bit that an operation on masks hands from one block to the next.
type carry uint64

// shift marks the byte after each of marks.
func (c *carry) shift(marks uint64) uint64 {
	shifted := marks<<1 | uint64(*c)
	*c = carry(marks >> 63)
	return shifted
}

// skip marks the first byte after each of marks that is not one of over. An addition carries each mark through that run.
func (c *carry) skip(marks, over uint64) uint64 {
	sum, out := bits.Add64(marks|over, marks, uint64(*c))
	*c = carry(out)
	return sum &^ over
}

// grammar checks what stands between strings. A scalar is a number, true, false or null.
type grammar struct {
	// stack is a 1 and then a bit for each open container, which is set for an object. At fullStack it is too deep.
	stack, fullStack uint64

	afterSeparator, afterOpen, atKey, afterKey    carry
	afterScalar, afterLetter                      carry
	afterSign, afterZero, afterDot, afterFraction carry
}

// nest follows the brackets. It marks the bytes after which the innermost container is an object, and the bracket that
// closes the outermost. ok is false if brackets do not match or are too deep.
func (g *grammar) nest(b *block) (inObject, last uint64, ok bool) {
	stack := g.stack
	inObject = -(stack & 1)
	for brackets := b.open | b.close; brackets != 0; brackets &= brackets - 1 {
		bit := brackets & -brackets
		var curly uint64
		if b.curly&bit != 0 {
			curly = 1
		}
		outer := stack
		if b.open&bit != 0 {
			stack = stack<<1 | curly
			if stack >= g.fullStack {
				return 0, 0, false
			}
		} else {
			if stack&1 != curly {
				return 0, 0, false
			}
			stack >>= 1
			if stack == 1 {
				return inObject, bit, true
			}
		}
		inObject ^= -((stack ^ outer) & 1) & -bit
	}
	g.stack = stack
	return inObject, 0, true
}

// orderFaults marks tokens that may not follow the token before them. first is the first byte of each scalar.
func (g *grammar) orderFaults(b *block, inObject, first uint64) uint64 {
	// A key or a value starts after each comma and colon, at the start of a container that is not empty, and nowhere else.
	opening := b.quote & b.inside
	due := g.afterSeparator.skip(b.comma|b.colon, b.space) | g.afterOpen.skip(b.open, b.space)&^b.close
	faults := due ^ (opening | b.open | first)

	// A key is a string. A colon stands after each key, and nowhere else.
	keys := g.atKey.skip((b.open|b.comma)&inObject, b.space) &^ b.close
	colons := g.afterKey.skip(keys, b.inside|b.quote|b.space)
	return faults | keys&^opening | (colons ^ b.colon)
}

// numberFaults marks what is wrong with numbers up to their exponents.
func (g *grammar) numberFaults(b *block, first, afterLetter uint64) uint64 {
	sign := b.minus &^ afterLetter
	afterSign := g.afterSign.shift(sign)
	misplaced := sign&^first | b.dot&first
	noDigit := (afterSign | g.afterDot.shift(b.dot)) &^ b.digit
	leadingZero := g.afterZero.shift(b.zero&(first|afterSign)) & b.digit
	secondDot := g.afterFraction.skip(b.dot, b.digit) & b.dot
	return misplaced | noDigit | leadingZero | secondDot
}

// word checks a scalar from its first letter, at i, to its end. That is the whole of a literal, or else an exponent.
func (s *scanner) word(i int, whole bool) bool {
	switch rest := s.data[i:]; {
	case !whole:
		i = s.exponent(i)
	case len(rest) > 4 && (string(rest[:4]) == "true" || string(rest[:4]) == "null"):
		i += 4
	case len(rest) > 5 && string(rest[:5]) == "false":
		i += 5
	}
	c := s.at(i)
	return c == ',' || c == '}' || c == ']' || isSpace(c)
}
