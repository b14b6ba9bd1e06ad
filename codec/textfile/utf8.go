package textfile

import (
	"bytes"
	"errors"

	"golang.org/x/text/encoding/unicode"
)

var errBadUTF16 = errors.New("the UTF-16 text holds half a surrogate pair, or ends in the middle of a character")

// ToUTF8 goes by the byte-order mark and drops it. Text that is not UTF-16 is neither copied nor checked.
func ToUTF8(data []byte) ([]byte, error) {
	order := unicode.LittleEndian
	if bytes.HasPrefix(data, []byte("\xfe\xff")) {
		order = unicode.BigEndian
	} else if !bytes.HasPrefix(data, []byte("\xff\xfe")) {
		return bytes.TrimPrefix(data, []byte("\ufeff")), nil
	}
	utf16 := unicode.UTF16(order, unicode.IgnoreBOM)
	text, err := utf16.NewDecoder().Bytes(data[2:])
	// The decoder writes U+FFFD for what it cannot read, which would change the user's data.
	if again, _ := utf16.NewEncoder().Bytes(text); !bytes.Equal(again, data[2:]) {
		return nil, errBadUTF16
	}
	return text, err
}
