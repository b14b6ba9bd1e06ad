package web

import (
	"bytes"

	"github.com/valyala/fasthttp"
)

// Query returns the first parameter called name in a raw query string.
func Query(query []byte, name string) (value string, found bool) {
	for pair := range bytes.SplitSeq(query, []byte{'&'}) {
		if key, raw, _ := bytes.Cut(pair, []byte{'='}); string(key) == name || bytes.ContainsAny(key, "%+") && unescape(key) == name {
			return unescape(raw), true
		}
	}
	return "", false
}

// QueryAll returns every value of a parameter of the URL.
func (x *Exchange) QueryAll(name string) (values []string) {
	for pair := range bytes.SplitSeq(x.head.Query, []byte{'&'}) {
		if value, found := Query(pair, name); found {
			values = append(values, value)
		}
	}
	return values
}

// unescape decodes as a browser's URLSearchParams does: a % that starts no escape stands for itself.
func unescape(text []byte) string { return string(fasthttp.AppendUnquotedArg(nil, text)) }
