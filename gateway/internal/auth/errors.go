package auth

import (
	"errors"
	"net/http"
)

// The reasons for a refusal. They and the errors that wrap them quote nothing
// from a token, so they are safe to log and to send to the client.
var (
	ErrNoToken     = errors.New("no token provided")
	ErrMalformed   = errors.New("token is malformed")
	ErrSignature   = errors.New("token is not signed with this gateway's key and algorithm")
	ErrExpired     = errors.New(`token has expired: its "exp" or "expire_at" claim is in the past`)
	ErrNotYetValid = errors.New("token is not valid yet")
	ErrIssuer      = errors.New(`token is not from this gateway's issuer: its "iss" claim is missing or different (--jwt-issuer)`)
	ErrAudience    = errors.New(`token is not meant for this gateway: its "aud" claim, or the --jwt-audience-claim, is not a --jwt-audience`)
	ErrRevoked     = errors.New(`token has been revoked: its "iat" claim is missing, or not after the user was removed`)
	ErrOtherJob    = errors.New(`token has a "channel" claim, so it is good only for a Centrifuge subscription to that channel`)
	ErrUnchecked   = errors.New("token came inside a message, where no proxy has checked it: send it in the handshake (--jwt-unverified)")

	// ErrUnauthenticated and ErrForbidden are the back end's 401 and 403.
	ErrUnauthenticated = errors.New("the back end does not know this client")
	ErrForbidden       = errors.New("the back end refuses this client")
	// ErrUnavailable means that the client could not be checked, and should try again.
	ErrUnavailable = errors.New("authorisation is unavailable")
)

// ErrWait is Admit's answer when it cannot decide without blocking. Call Await then.
var ErrWait = errors.New("the client cannot be checked without waiting")

// Status returns the HTTP status for an error of Admit or Await.
func Status(err error) int {
	switch {
	case errors.Is(err, ErrUnavailable):
		return http.StatusServiceUnavailable
	case errors.Is(err, ErrForbidden):
		return http.StatusForbidden
	}
	return http.StatusUnauthorized
}
