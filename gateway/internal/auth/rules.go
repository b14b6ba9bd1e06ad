package auth

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// anyName among the issuers or the audiences turns that check off.
const anyName = "*"

// lines returns the issuers or the audiences that are accepted.
func lines(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == '\n' || r == '\r' })
}

// checkCommonGlobs checks globs that every token gets.
func checkCommonGlobs(flag string, globs []string) error {
	for _, text := range globs {
		if err := cmp.Or(glob.Check(text), checkPlaceholders(text)); err != nil {
			return fmt.Errorf("%s: %w", flag, err)
		}
	}
	return nil
}

func checkPlaceholders(text string) error {
	parts := strings.Split(text, subjectPlaceholder)
	for i, before := range parts[:len(parts)-1] {
		if glob.Check(before) != nil || endsInEscape(before) { // the subject would not be taken literally
			return fmt.Errorf("in %q, %s is inside [ ] or after a backslash", text, subjectPlaceholder)
		}
		after := parts[i+1]
		if endsInWildcard(before) || strings.HasPrefix(after, "*") || strings.HasPrefix(after, "?") {
			return fmt.Errorf("in %q, a wildcard touches %s, which gives ann the topics of hanna: "+
				"put a character between them that no user id has", text, subjectPlaceholder)
		}
	}
	return nil
}

// endsInEscape reports whether a character after text would be taken literally.
func endsInEscape(text string) bool {
	backslashes := len(text) - len(strings.TrimRight(text, `\`))
	return backslashes%2 == 1
}

func endsInWildcard(text string) bool {
	return (strings.HasSuffix(text, "*") || strings.HasSuffix(text, "?")) && !endsInEscape(text[:len(text)-1])
}

func (o *Options) checkIssuerAndAudience(claims object) error {
	issuer, _ := jsonscan.Text(claims.get("iss"))
	if !accepts(lines(o.Issuer), string(issuer)) {
		return ErrIssuer
	}
	value := claims.get(cmp.Or(o.AudienceClaim, "aud"))
	audiences, _ := jsonscan.Texts(value)
	if only, ok := jsonscan.Text(value); ok {
		audiences = []string{string(only)}
	}
	if !accepts(lines(o.Audience), audiences...) {
		return ErrAudience
	}
	return nil
}

// accepts reports whether one of a token's names is wanted, or any will do.
func accepts(wanted []string, names ...string) bool {
	return len(wanted) == 0 || slices.ContainsFunc(wanted, func(w string) bool { return w == anyName || slices.Contains(names, w) })
}
