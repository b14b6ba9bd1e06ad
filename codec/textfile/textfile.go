// Package textfile reads the text that people hand to the gateway, such as
// settings and PEM files, however their editor or shell saved them.
package textfile

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
)

const maxBytes = 1 << 20

var (
	errTooLarge = errors.New("the file is larger than 1MiB")
	errNotText  = errors.New("the file is not text in a known encoding; save it as UTF-8")
	errBadUTF16 = errors.New("the UTF-16 text holds half a surrogate pair, or ends in the middle of a character")
)

// Read returns a file as UTF-8, whichever encoding its byte-order mark names.
// Other bytes become U+FFFD, which is harmless in a comment. An error is an
// *fs.PathError.
func Read(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxBytes+1))
	text, undecodable := ToUTF8(data)
	switch {
	case err != nil:
		return nil, err
	case len(data) > maxBytes:
		return nil, unusable(path, errTooLarge)
	case undecodable != nil || bytes.IndexByte(text, 0) >= 0:
		return nil, unusable(path, errNotText)
	}
	return bytes.ToValidUTF8(text, []byte(string(utf8.RuneError))), nil
}

func unusable(path string, cause error) error {
	return &fs.PathError{Op: "read", Path: path, Err: cause}
}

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

// plainLines ends each line with a line feed, and drops the byte-order marks that joined files keep.
var plainLines = strings.NewReplacer("\ufeff", "", "\r\n", "\n", "\r", "\n").Replace
