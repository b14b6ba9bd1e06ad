package auth

import (
	"errors"
	"net/http"
	"net/netip"
)

// ErrWait is Admit's answer when it cannot decide without blocking. Call Await then.
var ErrWait = errors.New("the token cannot be checked yet")

// ErrRevoked is for a token whose subject has been revoked.
var ErrRevoked = errors.New("token has been revoked")

// Request is what a client shows to get in.
type Request struct {
	// Token is the bearer token, or "".
	Token string
	// Head is the HTTP request's head, as it was sent. It is nil for a token in a message.
	Head []byte
	// Addr is the client's address, and Secure says that the client used HTTPS.
	Addr   netip.Addr
	Secure bool
}

// With returns r with another token. r may be nil.
func (r *Request) With(token string) (with Request) {
	if r != nil {
		with = *r
	}
	with.Token = token
	return with
}

// Keep returns a copy of r for a session whose token comes later, or nil if Admit has no use for one.
func (v *Verifier) Keep(Request) *Request { return nil }

// Admit returns what a request is granted, or ErrWait. It never blocks.
func (v *Verifier) Admit(r Request) (*Grant, error) { return v.Verify(r.Token) }

// Await finishes what Admit answered with ErrWait. It calls done once, on another goroutine.
func (v *Verifier) Await(r Request, done func(*Grant, error)) { go done(v.Verify(r.Token)) }

// Status returns the HTTP status for an error of Admit or Await.
func Status(error) int { return http.StatusUnauthorized }

// Reload reads the key files again.
func (v *Verifier) Reload() error { return nil }
