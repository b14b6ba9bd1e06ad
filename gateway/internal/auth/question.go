package auth

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"net/http"
	"net/netip"
	"strings"

	"github.com/signalbox-gateway/signalbox/codec/request"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth/outbound"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
)

// Question is all that a back end is told about a client. Equal questions share an answer.
type Question struct {
	// The client's header fields, or "".
	Cookie, Authorization, Origin string
	// The parts of the client's request: URI is the path and query as sent.
	Method, Scheme, Host, URI string
	Addr                      netip.Addr

	cookieWithheld bool
}

func (v *Verifier) question(r Request, h *request.Head) (*Question, error) {
	if strings.ContainsFunc(r.Token, func(c rune) bool { return c < ' ' || c > '~' }) {
		return nil, ErrMalformed // it cannot stand in a header
	}
	if r.Token == "" && r.Head == nil {
		return nil, ErrNoToken
	}
	q := &Question{
		Cookie: v.cookies(h), Authorization: string(h.Authorization), Origin: string(h.Origin),
		Method: string(h.Method), Scheme: "http", Host: string(h.Host), URI: string(h.Path), Addr: r.Addr,
		cookieWithheld: !v.options.OriginsListed && r.Head != nil && h.Field("Cookie") != nil,
	}
	if r.Token != "" { // it replaces the header, which may hold an older token or a Basic password
		q.Authorization = "Bearer " + r.Token
	}
	if r.Secure {
		q.Scheme = "https"
	}
	if len(h.Query) > 0 {
		q.URI += "?" + string(h.Query)
	}
	return q, nil
}

// digest is a question's key in the cache. It is a hash, so that the cache holds no cookies or tokens.
type digest [sha256.Size]byte

func (q *Question) digest() digest {
	text := make([]byte, 0, 1024)
	for _, field := range q.header() {
		text = appendEntry(text, 0, field.Value)
	}
	return sha256.Sum256(text)
}

func (q *Question) header() []outbound.Field {
	var addr, scheme string
	if q.URI != "" { // else the request is not known
		scheme = q.Scheme
	}
	if q.Addr.IsValid() {
		addr = q.Addr.Unmap().String()
	}
	return []outbound.Field{
		{Name: "Accept", Value: "application/json"},
		{Name: "Cookie", Value: q.Cookie},
		{Name: "Authorization", Value: q.Authorization},
		{Name: "Origin", Value: q.Origin},
		{Name: "X-Forwarded-For", Value: addr},
		{Name: "X-Forwarded-Method", Value: q.Method},
		{Name: "X-Forwarded-Proto", Value: scheme},
		{Name: "X-Forwarded-Host", Value: q.Host},
		{Name: "X-Forwarded-Uri", Value: q.URI},
	}
}

// asker puts a question to a back end, and returns the claims of a token as JSON. It refuses the
// client with ErrUnauthenticated or ErrForbidden. Any other error means that it could not decide.
type asker func(ctx context.Context, q Question) (claims []byte, err error)

func askURL(client *outbound.Client) asker {
	return func(ctx context.Context, q Question) ([]byte, error) {
		claims, err := client.Do(ctx, http.MethodGet, nil, q.header()...)
		switch {
		case errors.Is(err, outbound.StatusError(http.StatusUnauthorized)):
			return nil, ErrUnauthenticated
		case errors.Is(err, outbound.StatusError(http.StatusForbidden)):
			return nil, ErrForbidden
		}
		return claims, err
	}
}

func askFunc(f config.AuthFunc) asker {
	return func(ctx context.Context, q Question) ([]byte, error) {
		r := config.AuthRequest{Header: http.Header{}, Method: q.Method, URL: q.Scheme + "://" + q.Host + q.URI, Addr: q.Addr}
		for name, value := range map[string]string{"Authorization": q.Authorization, "Origin": q.Origin, "Cookie": q.Cookie} {
			if value != "" {
				r.Header.Set(name, value)
			}
		}
		claims, err := f(ctx, r)
		if err != nil {
			return nil, err
		}
		return json.Marshal(claims)
	}
}
