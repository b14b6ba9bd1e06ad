package main

import (
	"fmt"
	"slices"

	"github.com/alecthomas/kong"
)

const enableAuthFlag = "enable-jwt-auth"

// closingFlags are those that can turn authorisation on.
var closingFlags = []string{
	"auth-url", "jwt-secret", "jwt-secret-file", "jwt-public-key", "jwt-jwks-url", "jwt-unverified", enableAuthFlag, "config",
}

// settleAuth does what depends on how the flags were given, which a gateway.Config does not show. empty has the
// variables that are set but empty, by flag.
func (s *serveCmd) settleAuth(parsed *kong.Context, empty map[string]string) error {
	a := &s.cfg.Auth
	given := slices.ContainsFunc(parsed.Path, func(p *kong.Path) bool { return p.Flag != nil && p.Flag.Name == enableAuthFlag })
	s.ignoresKeys = given && !a.Enabled && a.URL == "" && a.JWKSURL == ""
	if s.ignoresKeys {
		return nil
	}
	a.Enabled = a.On() // for --check to show
	needed, harm := closingFlags, "leave the gateway open to everyone: give it a value, or add --"+enableAuthFlag+"=false"
	if a.Enabled {
		needed, harm = []string{"jwt-issuer", "jwt-audience"}, "turn its check off: give it a value, which may be *, or unset it"
	}
	for _, flag := range needed {
		if variable, found := empty[flag]; found {
			return fmt.Errorf("%s is empty, which would %s", variable, harm)
		}
	}
	return nil
}
