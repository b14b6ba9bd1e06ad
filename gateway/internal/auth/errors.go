package auth

import (
	"errors"
	"fmt"
	"net/http"
)

// The reasons for a refusal. They and the errors that wrap them quote nothing
// from a token, so they are safe to log and to send to the client.
var (
	ErrNoToken     = errors.New("no token provided")
	ErrMalformed   = errors.New("token is malformed")
	ErrSignature   = errors.New("token is not signed with this gateway's key and algorithm")
	ErrExpired     = errors.New(`token has expired: its "exp" claim is in the past`)
	ErrNotYetValid = errors.New(`token is not valid yet: its "nbf" claim is in the future`)
	ErrIssuer      = errors.New(`token is not from this gateway's issuer: its "iss" claim is missing or different (--jwt-issuer)`)
	ErrAudience    = errors.New(`token is not meant for this gateway: its "aud" claim is missing or different (--jwt-audience)`)
	ErrRevoked     = errors.New(`token has been revoked: its "iat" claim is missing, or not after the user was removed`)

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

func malformed(claim, want string) error {
	return fmt.Errorf("%w: its %q claim must be %s", ErrMalformed, claim, want)
}
