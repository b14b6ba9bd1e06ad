package limit

import (
	"encoding/binary"
	"math/bits"
	"unicode/utf8"

	vector "github.com/bytedance/sonic/utf8"
)

// CheckChars refuses text of more code points than the limit. They are counted only when the length in bytes leaves
// doubt. A byte that is not UTF-8 counts as one.
func (l *Limit) CheckChars(text []byte) error {
	if len(text) <= l.Max {
		return nil
	}
	if vector.Validate(text) {
		return l.Check(countChars(text))
	}
	return l.Check(utf8.RuneCount(text))
}

// CheckJSONChars is CheckChars for text that jsonscan reads too. It leaves what is not UTF-8 for that to refuse.
func (l *Limit) CheckJSONChars(text []byte) error {
	if len(text) <= l.Max {
		return nil
	}
	return l.Check(countChars(text))
}

// countChars counts the code points of valid UTF-8, which are its bytes other than 10xxxxxx.
func countChars(text []byte) int {
	const highBits = 0x8080808080808080
	n := len(text)
	for ; len(text) >= 8; text = text[8:] {
		word := binary.LittleEndian.Uint64(text)
		n -= bits.OnesCount64(word &^ (word << 1) & highBits)
	}
	for _, c := range text {
		if !utf8.RuneStart(c) {
			n--
		}
	}
	return n
}
