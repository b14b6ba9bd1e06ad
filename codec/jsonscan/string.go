package jsonscan

import (
	"encoding/binary"
	"math/bits"
	"unicode/utf8"
)

// text reads a string. Most are short and plain ASCII, and end here.
func (s *scanner) text(start int) int {
	i, data := start+1, s.data
	if s.vectors && len(data)-i > shortTextRest {
		data = data[:i+shortText]
	}
	for ; i+8 <= len(data); i += 8 {
		word := binary.LittleEndian.Uint64(data[i:])
		if stop := special(word) | word&highBits; stop != 0 {
			i += bits.TrailingZeros64(stop) / 8
			if data[i] == '"' {
				return i + 1
			}
			break
		}
	}
	return s.restOfText(start, i)
}

// restOfText goes on at i with the string that opens at start.
func (s *scanner) restOfText(start, i int) int {
	if s.vectors && len(s.data)-i > shortTextRest {
		if end := s.vectorText(i); end != failed {
			return end
		}
		s.vectors = false
	}
	var seen uint64 // every word read, ORed: without a high bit the string is ASCII
	for {
		for i+8 <= len(s.data) {
			word := binary.LittleEndian.Uint64(s.data[i:])
			seen |= word
			if stop := special(word); stop != 0 {
				i += bits.TrailingZeros64(stop) / 8
				break
			}
			i += 8
		}
		switch c := s.at(i); {
		case c == '"':
			if seen&highBits != 0 && !utf8.Valid(s.data[start:i]) {
				return s.fail(start, "the string is not valid UTF-8")
			}
			return i + 1
		case c == '\\':
			i = s.escape(i)
			if i == failed {
				return failed
			}
		case c < ' ':
			return s.fail(i, "control character in a string")
		default:
			seen |= uint64(c)
			i++
		}
	}
}

const (
	lowBits  = 0x0101010101010101
	highBits = 0x8080808080808080
)

// special sets the high bit of the first byte of word that is a quote, a
// backslash or a control character. Later bytes may be marked falsely.
func special(word uint64) uint64 {
	quote, slash := word^(lowBits*'"'), word^(lowBits*'\\')
	return ((quote - lowBits) | (slash - lowBits) | (word - lowBits*' ')) &^ word & highBits
}

func (s *scanner) escape(i int) int {
	switch s.at(i + 1) {
	case '"', '\\', '/', 'b', 'f', 'n', 'r', 't':
		return i + 2
	case 'u':
		if hex4(s.data[i+2:]) >= 0 {
			return i + 6
		}
	}
	return s.fail(i, "unknown escape")
}
