package settings

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

const hidden = "(hidden)"

// privateMapper marks a flag whose value must not be printed whole. The mark is on the mapper, since a
// kong.Flag has no field for it.
type privateMapper struct {
	kong.Mapper
	hide func(value string) string
}

// hiders is by a setting's "hide" tag.
var hiders = map[string]func(string) string{"all": func(string) string { return hidden }, "credentials": hideCredentials}

// hideCredentials hides the user, password and query of URLs that are separated by commas. It does not parse them,
// since a password may be what makes a URL invalid.
func hideCredentials(urls string) string {
	items := strings.Split(urls, ",")
	if slices.ContainsFunc(items, func(item string) bool { return !strings.Contains(item, "://") }) {
		items = []string{urls} // a comma may be part of a password
	}
	for i, item := range items {
		scheme, rest, found := strings.Cut(item, "://")
		scheme += "://"
		if !found {
			scheme, rest = "", item
		}
		query, at := strings.Index(rest, "?"), strings.LastIndex(rest, "@")
		switch {
		case query >= 0 && at > query:
			rest = hidden
		case query >= 0:
			rest = rest[:query+1] + hidden
		}
		at = strings.LastIndex(rest, "@")
		if at >= 0 {
			rest = hidden + rest[at:]
		}
		items[i] = scheme + rest
	}
	return strings.Join(items, ",")
}

// HideStrayWord returns an error of kong's, unless that quotes a word after a private flag's value. Such a word
// is likely to be the rest of the value.
func HideStrayWord(err error) error {
	failed, ok := errors.AsType[*kong.ParseError](err)
	if !ok || failed.Context == nil || !strings.HasPrefix(err.Error(), "unexpected argument") {
		return err
	}
	if f := failed.Context.Path[len(failed.Context.Path)-1].Flag; f != nil {
		if _, private := f.Mapper.(privateMapper); private {
			return fmt.Errorf("unexpected argument after --%s; put quotes around a value that has spaces", f.Name)
		}
	}
	return err
}
