// Package textfile reads the small files that people hand to the gateway,
// settings and PEM, however their editor or shell saved them.
package textfile

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxBytes = 1 << 20

var (
	errTooLarge = errors.New("the file is larger than 1MiB")
	errNotText  = errors.New("the file is not text in a known encoding; save it as UTF-8")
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
	decoded := transform.NewReader(file, unicode.BOMOverride(transform.Nop))
	data, err := io.ReadAll(io.LimitReader(decoded, maxBytes+1))
	switch {
	case err != nil:
		return nil, err
	case len(data) > maxBytes:
		return nil, unusable(path, errTooLarge)
	case bytes.IndexByte(data, 0) >= 0:
		return nil, unusable(path, errNotText)
	}
	return bytes.ToValidUTF8(data, []byte(string(utf8.RuneError))), nil
}

func unusable(path string, cause error) error {
	return &fs.PathError{Op: "read", Path: path, Err: cause}
}
