// Package icepeak reads and writes the formats of Icepeak, a JSON document with push: paths, the
// messages of reusable connections, the data file and its journal.
package icepeak

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"unicode/utf8"
)

// MaxPathDepth is the most keys that a path may have.
const MaxPathDepth = 128

var errPathDepth = fmt.Errorf("the path is deeper than the limit of %d keys", MaxPathDepth)

func tooDeep(path string) bool { return strings.Count(path, "/") >= MaxPathDepth }

// SplitPath returns the keys of a path in a message: "a/b". The empty path is the root. As in
// Icepeak, every other empty segment is the key "".
func SplitPath(path string) ([]string, error) {
	if path == "" {
		return nil, nil
	}
	if tooDeep(path) {
		return nil, errPathDepth
	}
	return strings.Split(path, "/"), nil
}

// SplitURLPath returns the keys of a URL's path as it was sent: "/a/b%2Fc" is "a" and "b/c". Dots
// are keys like any other.
func SplitURLPath(path string) ([]string, error) {
	keys, err := SplitPath(strings.TrimPrefix(path, "/"))
	if err != nil {
		return nil, err
	}
	for i, segment := range keys {
		if keys[i], err = url.PathUnescape(segment); err != nil {
			return nil, errors.New("the path has a % that is not followed by two hexadecimal digits")
		}
		if !utf8.ValidString(keys[i]) {
			return nil, errors.New("the path is not valid UTF-8")
		}
	}
	return keys, nil
}
