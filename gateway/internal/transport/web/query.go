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

// token prefers the Authorization header to ?access_token=.
func token(authorization, query []byte) string {
	if scheme, credentials, _ := bytes.Cut(authorization, []byte{' '}); bytes.EqualFold(scheme, []byte("bearer")) {
		return string(bytes.TrimSpace(credentials))
	}
	value, _ := Query(query, "access_token")
	return value
}
