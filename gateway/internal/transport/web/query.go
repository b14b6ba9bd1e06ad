package web

import (
	"bytes"
	"net/url"
)

// Query returns the first parameter called name in a raw query string.
func Query(query []byte, name string) (value string, found bool) {
	for pair := range bytes.SplitSeq(query, []byte{'&'}) {
		if key, raw, _ := bytes.Cut(pair, []byte{'='}); string(key) == name {
			if value, err := url.QueryUnescape(string(raw)); err == nil {
				return value, true
			}
			return string(raw), true
		}
	}
	return "", false
}
