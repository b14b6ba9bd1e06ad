// Package icepeak reads and writes the formats of Icepeak, a JSON document with push: paths, the
// messages of reusable connections, the data file and its journal.
package icepeak

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"unicode/utf8"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// errPathDepth is for a path of more keys than JSON may nest levels.
var errPathDepth = fmt.Errorf("the path has too many keys: %w", jsonscan.ErrTooDeep)

func tooDeep(path string, limit jsonscan.Depth) bool { return strings.Count(path, "/") >= int(limit) }

// SplitPath returns the keys of a path in a message: "a/b". The empty path is the root. As in
// Icepeak, every other empty segment is the key "".
func SplitPath(path string) []string {
	if path == "" {
		return nil
	}
	return strings.Split(path, "/")
}

// SplitURLPath returns the keys of a URL's path as it was sent: "/a/b%2Fc" is "a" and "b/c". Dots
// are keys like any other.
func SplitURLPath(path string, limit jsonscan.Depth) (keys []string, err error) {
	path = strings.TrimPrefix(path, "/")
	if tooDeep(path, limit) {
		return nil, errPathDepth
	}
	keys = SplitPath(path)
	for i, segment := range keys {
		keys[i], err = url.PathUnescape(segment)
		if err != nil {
			return nil, errors.New("the path has a % that is not followed by two hexadecimal digits")
		}
		if !utf8.ValidString(keys[i]) {
			return nil, errors.New("the path is not valid UTF-8")
		}
	}
	return keys, nil
}
