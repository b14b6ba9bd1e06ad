package web

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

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

// Params is the query parameters that a request may have, beside access_token.
type Params struct {
	Once, Repeatable []string
}

// CheckQuery refuses a parameter that the route would ignore.
func (x *Exchange) CheckQuery(p Params) error {
	known := slices.Concat(p.Repeatable, p.Once, []string{"access_token"})
	seen := make([]bool, len(known))
	for pair := range bytes.SplitSeq(x.head.Query, []byte{'&'}) {
		if len(pair) == 0 {
			continue
		}
		key, _, _ := bytes.Cut(pair, []byte{'='})
		name := unescape(key)
		i := slices.Index(known, name)
		if i < 0 {
			return fmt.Errorf("unknown parameter %.40q: this call takes only %s", name, strings.Join(known, ", "))
		}
		if seen[i] && i >= len(p.Repeatable) {
			return fmt.Errorf("the parameter %q is repeated", name)
		}
		seen[i] = true
	}
	return nil
}

// CheckUnconditional refuses a write that is meant to happen only on a condition, since no route tests one.
func (x *Exchange) CheckUnconditional() error {
	for _, name := range []string{"If-Match", "If-None-Match", "If-Unmodified-Since"} {
		if x.head.Field(name) != nil {
			return fmt.Errorf("the gateway has no conditional writes, so it takes no %s header", name)
		}
	}
	return nil
}

// HasBody reports whether the request came with a body, even one that was discarded.
func (x *Exchange) HasBody() bool { return x.head.HasBody() }

// unescape decodes as a browser's URLSearchParams does: a % that starts no escape stands for itself.
func unescape(text []byte) string { return string(fasthttp.AppendUnquotedArg(nil, text)) }
