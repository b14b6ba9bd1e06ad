package web

import (
	"fmt"
	"slices"
	"strings"

	"github.com/valyala/fasthttp"
)

// Query returns the first parameter called name in a raw query string. It decodes as a
// browser's URLSearchParams does: a % that starts no escape stands for itself.
func Query(query []byte, name string) (value string, found bool) {
	args := fasthttp.AcquireArgs()
	defer fasthttp.ReleaseArgs(args)
	args.ParseBytes(query)
	return string(args.Peek(name)), args.Has(name)
}

// Query returns a parameter of the URL.
func (x *Exchange) Query(name string) (value string, found bool) { return Query(x.head.Query, name) }

// QueryAll returns every value of a parameter of the URL.
func (x *Exchange) QueryAll(name string) (values []string) {
	for _, value := range x.served.QueryArgs().PeekMulti(name) {
		values = append(values, string(value))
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
	args := x.served.QueryArgs()
	for name := range args.All() {
		if !slices.Contains(known, string(name)) {
			return fmt.Errorf("unknown parameter %.40q: this call takes only %s", name, strings.Join(known, ", "))
		}
	}
	for _, name := range known[len(p.Repeatable):] {
		if len(args.PeekMulti(name)) > 1 {
			return fmt.Errorf("the parameter %q is repeated", name)
		}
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
