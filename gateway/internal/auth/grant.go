package auth

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/claim"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// Grant is what one token allows. It never changes, so any goroutine may use it. The checks do not
// look at the clock: whoever keeps a Grant acts on [Grant.Expires].
//
// The nil Grant allows every topic and path, is not admin and never expires.
type Grant struct {
	subscribe []*glob.Pattern
	publish   []*glob.Pattern
	whitelist []claim.Rule
	subject   string
	info      string
	channel   string
	token     string
	expires   int64 // Unix seconds, or 0 for never
	admin     bool
}

func newGrant(claims *claim.Set) (*Grant, error) {
	g := &Grant{subject: claims.Subject, channel: claims.Channel}
	var info bytes.Buffer
	if json.Compact(&info, claims.Info) == nil && info.String() != "null" {
		g.info = info.String()
	}
	if claims.ExpiresAt != nil {
		g.expires = claims.ExpiresAt.Unix()
	}
	if c := claims.Icepeak; c != nil {
		if err := c.Check(); err != nil {
			return nil, fmt.Errorf("%w: icepeak claim: %w", ErrMalformed, err)
		}
		g.whitelist = c.Whitelist
	}
	if c := claims.Signalbox; c != nil {
		var err error
		if g.subscribe, err = compile("subscribe", c.Subscribe); err != nil {
			return nil, err
		}
		if g.publish, err = compile("publish", c.Publish); err != nil {
			return nil, err
		}
		g.admin = c.Admin
	}
	return g, nil
}

func compile(field string, globs []string) ([]*glob.Pattern, error) {
	patterns := make([]*glob.Pattern, len(globs))
	for i, text := range globs {
		var err error
		if patterns[i], err = glob.Compile(text); err != nil {
			// Room names are secrets, so the pattern is named by its place.
			return nil, fmt.Errorf("%w: signalbox claim: %s[%d] is not a valid pattern", ErrMalformed, field, i)
		}
	}
	return patterns, nil
}

// HasTopics reports whether the client may use any topic or queue at all.
func (g *Grant) HasTopics() bool { return g == nil || g.admin || len(g.subscribe)+len(g.publish) > 0 }

// CanSubscribe reports whether the client may receive from a topic or queue.
func (g *Grant) CanSubscribe(topic string) bool {
	return g == nil || g.admin || matchAny(g.subscribe, topic)
}

// CanPublish reports whether the client may send to a topic or queue.
func (g *Grant) CanPublish(topic string) bool {
	return g == nil || g.admin || matchAny(g.publish, topic)
}

func matchAny(patterns []*glob.Pattern, topic string) bool {
	for _, p := range patterns {
		if p.Match(topic) {
			return true
		}
	}
	return false
}

// CanRead reports whether the client may get and subscribe to a path of the Icepeak document.
func (g *Grant) CanRead(path []string) bool { return g == nil || g.allows(claim.Read, path) }

// CanWrite reports whether the client may put and delete a path of the Icepeak document.
func (g *Grant) CanWrite(path []string) bool { return g == nil || g.allows(claim.Write, path) }

func (g *Grant) allows(mode claim.Mode, path []string) bool {
	for _, rule := range g.whitelist {
		n := len(rule.Prefix)
		if n <= len(path) && slices.Equal(rule.Prefix, path[:n]) && slices.Contains(rule.Modes, mode) {
			return true
		}
	}
	return false
}

// Admin reports whether the token opens the back-end API and patterns.
func (g *Grant) Admin() bool { return g != nil && g.admin }

// Subject returns the token's "sub", which may be empty.
func (g *Grant) Subject() string {
	if g == nil {
		return ""
	}
	return g.subject
}

// Expires returns when the token stops being valid, or the zero time if it never does.
func (g *Grant) Expires() time.Time {
	if g == nil || g.expires == 0 {
		return time.Time{}
	}
	return time.Unix(g.expires, 0)
}

// Info returns the token's "info" as compact JSON, or "".
func (g *Grant) Info() string {
	if g == nil {
		return ""
	}
	return g.info
}

// Channel returns the topic that a Centrifuge subscription token is for, or "".
func (g *Grant) Channel() string {
	if g == nil {
		return ""
	}
	return g.channel
}

// Encode returns the grant as text for another node's [Verifier.Decode].
func (g *Grant) Encode() string {
	if g == nil {
		return ""
	}
	return g.token
}

// Decode returns the grant that another node encoded, unless it has expired or been revoked.
func (v *Verifier) Decode(text string) (*Grant, error) { return v.Verify(text) }
