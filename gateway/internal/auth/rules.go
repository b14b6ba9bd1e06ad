package auth

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// anyName among the issuers or the audiences turns that check off.
const anyName = "*"

// Rules says what a valid token must claim, and what it gets.
type Rules struct {
	// One of Issuers must be the token's "iss", and one of Audiences among its "aud". An empty list is not checked.
	Issuers, Audiences []string
	// AudienceClaim is the name of the claim to read in place of "aud".
	AudienceClaim string
	// Claim is the name of the claim with the grants, in place of "signalbox".
	Claim string
	// Leeway is how far the issuer's clock may be ahead.
	Leeway time.Duration
	// Subscribe and Publish are globs that every token gets.
	Subscribe, Publish []string
}

func (r *Rules) check() error {
	if r.AudienceClaim != "" && len(r.Audiences) == 0 {
		return fmt.Errorf("--jwt-audience-claim needs --jwt-audience, with the value that %q must have", r.AudienceClaim)
	}
	for flag, globs := range map[string][]string{"--grant-subscribe": r.Subscribe, "--grant-publish": r.Publish} {
		for _, text := range globs {
			if err := checkCommonGlob(text); err != nil {
				return fmt.Errorf("%s: %w", flag, err)
			}
		}
	}
	return nil
}

func checkCommonGlob(text string) error {
	if err := glob.Check(text); err != nil {
		return err
	}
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

func (r *Rules) checkIssuerAndAudience(claims object) error {
	issuer, _ := jsonscan.Text(claims.get("iss"))
	if !accepts(r.Issuers, string(issuer)) {
		return ErrIssuer
	}
	value := claims.get(cmp.Or(r.AudienceClaim, "aud"))
	audiences, _ := jsonscan.Texts(value)
	if only, ok := jsonscan.Text(value); ok {
		audiences = []string{string(only)}
	}
	if !accepts(r.Audiences, audiences...) {
		return ErrAudience
	}
	return nil
}

// accepts reports whether one of a token's names is wanted, or any will do.
func accepts(wanted []string, names ...string) bool {
	return len(wanted) == 0 || slices.ContainsFunc(wanted, func(w string) bool { return w == anyName || slices.Contains(names, w) })
}
