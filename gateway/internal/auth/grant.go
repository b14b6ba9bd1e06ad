package auth

import (
	"encoding/base64"
	"encoding/binary"
	"time"

	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// Grant is what one token allows. It never changes, so any goroutine may use it. The checks do not
// look at the clock: whoever keeps a Grant acts on [Grant.Expires].
//
// The nil Grant allows every topic and path, is not admin and never expires.
//
// Every connection with a token keeps its Grant, so all of its texts share one string.
type Grant struct {
	entries entries
	expires int64 // Unix seconds, or 0 for never
	issued  int64 // Unix milliseconds, or 0 if the token does not say
}

// kind says what an entry of a Grant is. A glob or a prefix that serves both ways has both bits.
type kind byte

const (
	kindSubscribe kind = 1 << iota // a glob
	kindPublish
	kindRead // a prefix of the document, whose keys are entries themselves
	kindWrite
	kindAdmin
	kindSubject
	kindInfo
	kindChannel
)

// entries is a run of texts, each after its kind and its length as a varint.
type entries string

func appendEntry[T string | []byte](dst []byte, k kind, text T) []byte {
	return append(binary.AppendUvarint(append(dst, byte(k)), uint64(len(text))), text...)
}

// next splits off the first entry. If e is cut short, that entry has no kind and is the last.
func (e entries) next() (k kind, text string, rest entries) {
	size := uint(0)
	for i, shift := 1, 0; i < len(e) && shift < 32; i, shift = i+1, shift+7 {
		size |= uint(e[i]&0x7f) << shift
		if body := e[i+1:]; e[i] < 0x80 && size <= uint(len(body)) {
			return kind(e[0]), string(body[:size]), body[size:]
		} else if e[i] < 0x80 {
			break
		}
	}
	return 0, "", ""
}

// find returns the first entry that is of one of the kinds.
func (g *Grant) find(kinds kind) (text string, found bool) {
	if g == nil {
		return "", false
	}
	for rest := g.entries; rest != ""; {
		var k kind
		k, text, rest = rest.next()
		if k&kinds != 0 {
			return text, true
		}
	}
	return "", false
}

// HasTopics reports whether the client may use any topic or queue at all.
func (g *Grant) HasTopics() bool {
	_, found := g.find(kindAdmin | kindSubscribe | kindPublish)
	return g == nil || found
}

// CanSubscribe reports whether the client may receive from a topic or queue.
func (g *Grant) CanSubscribe(topic string) bool { return g == nil || g.matches(kindSubscribe, topic) }

// CanSubscribeWithin reports whether the client may receive from any topic that a valid pattern matches.
func (g *Grant) CanSubscribeWithin(pattern string) bool {
	return g == nil || g.hasPattern(kindSubscribe, func(granted string) bool { return glob.Overlap(granted, pattern) })
}

// CanPublish reports whether the client may send to a topic or queue.
func (g *Grant) CanPublish(topic string) bool { return g == nil || g.matches(kindPublish, topic) }

func (g *Grant) matches(want kind, topic string) bool {
	return g.hasPattern(want, func(pattern string) bool { return glob.Match(pattern, topic) })
}

// hasPattern reports whether fits is true of a pattern of the wanted kind. An admin has them all.
func (g *Grant) hasPattern(want kind, fits func(pattern string) bool) bool {
	for rest := g.entries; rest != ""; {
		var k kind
		var pattern string
		k, pattern, rest = rest.next()
		if k == kindAdmin || k&want != 0 && fits(pattern) {
			return true
		}
	}
	return false
}

// CanRead reports whether the client may get and subscribe to a path of the Icepeak document.
func (g *Grant) CanRead(path []string) bool { return g == nil || g.covers(kindRead, path) }

// CanWrite reports whether the client may put and delete a path of the Icepeak document.
func (g *Grant) CanWrite(path []string) bool { return g == nil || g.covers(kindWrite, path) }

func (g *Grant) covers(want kind, path []string) bool {
	for rest := g.entries; rest != ""; {
		var k kind
		var prefix string
		k, prefix, rest = rest.next()
		if k&want != 0 && hasPrefix(path, entries(prefix)) {
			return true
		}
	}
	return false
}

func hasPrefix(path []string, prefix entries) bool {
	for ; prefix != ""; path = path[1:] {
		var key string
		_, key, prefix = prefix.next()
		if len(path) == 0 || path[0] != key {
			return false
		}
	}
	return true
}

// Admin reports whether the token opens the back-end API and patterns over all topics.
func (g *Grant) Admin() bool {
	_, found := g.find(kindAdmin)
	return found
}

// Subject returns the token's "sub", which may be empty.
func (g *Grant) Subject() string {
	subject, _ := g.find(kindSubject)
	return subject
}

// Info returns the token's "info" as compact JSON, or "".
func (g *Grant) Info() string {
	info, _ := g.find(kindInfo)
	return info
}

// Channel returns the topic that a Centrifuge subscription token is for, or "".
func (g *Grant) Channel() string {
	channel, _ := g.find(kindChannel)
	return channel
}

// Expires returns when the grant ends, or the zero time if it never does.
func (g *Grant) Expires() time.Time {
	if g == nil || g.expires == 0 {
		return time.Time{}
	}
	return time.Unix(g.expires, 0)
}

func (g *Grant) expired() bool { return g != nil && g.expires != 0 && time.Now().Unix() >= g.expires }

// Issued returns the token's "iat", or the zero time if it has none.
func (g *Grant) Issued() time.Time {
	if g == nil || g.issued == 0 {
		return time.Time{}
	}
	return time.UnixMilli(g.issued)
}

// IssuedBefore reports whether g's token is older than other's. One without "iat" is the oldest.
func (g *Grant) IssuedBefore(other *Grant) bool { return g.issued < other.issued }

// timesSize is the bytes of an encoded grant before its entries.
const timesSize = 16

// Encode returns the grant as text for another node's [Verifier.Decode]. Equal grants have equal texts.
func (g *Grant) Encode() string {
	if g == nil {
		return ""
	}
	data := make([]byte, 0, timesSize+len(g.entries))
	data = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(data, uint64(g.expires)), uint64(g.issued))
	return base64.RawURLEncoding.EncodeToString(append(data, g.entries...))
}

// Decode returns the grant that another node encoded, unless it has expired or been revoked.
// The text has no signature, so it must never come from a client.
func (v *Verifier) Decode(text string) (*Grant, error) {
	if v == nil {
		return nil, nil //nolint:nilnil // The nil Grant is the grant of an open gateway.
	}
	if text == "" {
		return nil, ErrNoToken
	}
	data, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || len(data) < timesSize {
		return nil, ErrMalformed
	}
	return v.checkStillValid(&Grant{
		expires: int64(binary.BigEndian.Uint64(data)), issued: int64(binary.BigEndian.Uint64(data[8:])),
		entries: entries(data[timesSize:]),
	})
}
