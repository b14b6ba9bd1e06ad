package redis

import "regexp"

var (
	token      = regexp.MustCompile(`(?s)\\.|\?|\[(?:\\.|[^\]])*\]`) // an escape, a ? or a class
	asciiClass = regexp.MustCompile(`^\[[0-9A-Za-z][0-9A-Za-z-]*[0-9A-Za-z]\]$`)
)

// widen returns a pattern for Redis that matches at least what pattern does
// here. Redis's ? and classes stand for one byte and the gateway's for one
// character; the gateway matches again on delivery.
func widen(pattern string) string {
	return token.ReplaceAllStringFunc(pattern, func(t string) string {
		if t[0] == '\\' || asciiClass.MatchString(t) {
			return t
		}
		return "?*"
	})
}
