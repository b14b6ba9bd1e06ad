package auth

import (
	"bytes"
	"errors"
	"net/netip"
	"strings"

	"github.com/valyala/fasthttp"

	"github.com/signalbox-gateway/signalbox/codec/request"
)

// Request is a client's credentials, and the HTTP request that they came with.
type Request struct {
	// Token is the bearer token, or "".
	Token string
	// Head is the HTTP request's head, as it was sent. It is nil for a token in a message.
	Head []byte
	// Addr is the client's address, and Secure says that the client used HTTPS.
	Addr   netip.Addr
	Secure bool
	// Channel is the topic for which Token is a subscription's own token, or "".
	Channel string

	inMessage bool // no proxy has seen Token
}

// With returns r with a token that came inside a message, in place of its own. Without a token it returns r as it is.
// r may be nil.
func (r *Request) With(token string) (with Request) {
	if r != nil {
		with = *r
	}
	if token != "" {
		with.Token, with.inMessage = token, true
	}
	return with
}

func (r Request) clone() Request {
	r.Token, r.Head = strings.Clone(r.Token), bytes.Clone(r.Head)
	return r
}

// Keep returns a copy of r for a session whose token comes later, or nil if Admit has no use for one.
func (v *Verifier) Keep(r Request) *Request {
	if v == nil || v.backend == nil && v.options.Cookie == "" && !v.options.Unverified {
		return nil
	}
	return new(r.clone())
}

// AsksAbout reports whether a token is for the back end to judge.
func (v *Verifier) AsksAbout(token string) bool {
	if v == nil || v.backend == nil {
		return false
	}
	_, question, _ := v.credentials(new(Request).With(token))
	return question != nil
}

// Admit returns what a request is granted, or ErrWait. Neither result refers to the request's bytes.
func (v *Verifier) Admit(r Request) (*Grant, error) { return v.admit(r, false) }

// Await finishes what Admit answered with ErrWait. It copies r, and calls done once, on another
// goroutine, within the time that two fetches of keys or one call of the back end may take.
func (v *Verifier) Await(r Request, done func(*Grant, error)) {
	r = r.clone()
	go func() { done(v.admit(r, true)) }()
}

func (v *Verifier) admit(r Request, mayBlock bool) (grant *Grant, err error) {
	if v == nil {
		return nil, nil //nolint:nilnil // The nil Grant is the grant of an open gateway.
	}
	token, question, err := v.credentials(r)
	switch {
	case token != nil:
		grant, err = v.verify(token, mayBlock)
	case question != nil:
		grant, err = v.backend.decide(question, mayBlock)
	}
	if channel := grant.Channel(); channel != "" && channel != r.Channel { // a subscription's token has that one job
		grant, err = nil, ErrOtherJob
	}
	if err != nil && !errors.Is(err, ErrWait) {
		v.options.Log.Debug("refusing a client", "client", r.Addr, "cause", err)
	}
	return grant, err
}

// credentials returns a token to verify, or a question for the back end, or else the refusal.
func (v *Verifier) credentials(r Request) (*signedToken, *Question, error) {
	o := &v.options
	var head request.Head
	if r.Head != nil && (o.Cookie != "" || v.backend != nil) {
		_ = head.Parse(r.Head) // the loop has parsed it before
	}
	text := r.Token
	if text == "" && o.Cookie != "" {
		var sent fasthttp.RequestHeader // net/http would pass over a name such as app[token]
		sent.Set("Cookie", v.cookies(&head))
		text = string(sent.Cookie(o.Cookie))
	}
	err := ErrNoToken
	switch {
	case text == "":
	case o.Unverified && r.inMessage:
		err = ErrUnchecked
	case o.Unverified || o.hasKeys():
		var token *signedToken
		token, err = parseToken(text)
		if err == nil {
			return token, nil, nil
		}
	}
	if v.backend == nil {
		return nil, nil, err
	}
	// A token that is not a JSON Web Token may still be a session id or an API key that the back end knows.
	question, err := v.question(r, &head)
	return nil, question, err
}

// cookies returns a request's cookies as one line, or "" if another site may have made the browser send them.
func (v *Verifier) cookies(h *request.Head) string {
	// The router has checked the Origin. Another site's image or link comes without one.
	if h.Raw == nil || !v.options.OriginsListed || len(h.Origin) == 0 && string(h.Field("Sec-Fetch-Site")) == "cross-site" {
		return ""
	}
	var lines []string
	for line := range h.Values("Cookie") {
		lines = append(lines, string(line))
	}
	return strings.Join(lines, "; ")
}
