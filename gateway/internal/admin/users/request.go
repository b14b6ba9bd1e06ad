package users

import (
	"errors"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/bytedance/sonic"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/textfile"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
)

const (
	// maxRequestBytes also bounds a command between nodes.
	maxRequestBytes = 64 << 10
	longestTTL      = 100 * 365 * 24 * time.Hour
)

// disconnectRequest is the body of POST /api/disconnect. A null counts as absent, as some libraries write that for a
// field that is not set.
type disconnectRequest struct {
	Topic  *string `json:"topic"`
	Revoke bool    `json:"revoke"`
	// These are read as a token's "sub" is, and as JavaScript reads a whole number.
	user string
	ttl  time.Duration
}

var (
	strictJSON = sonic.Config{ValidateString: true, CaseSensitive: true, UseUnicodeErrors: true}.Froze()
	fieldForms = map[string]string{
		"user": "a string or a whole number", "topic": "a string", "revoke": "true or false", "ttl": "a whole number of seconds, more than 0",
	}
)

func checkUser(name string) error {
	if name == "" || len(name) > auth.MaxSubjectBytes || !utf8.ValidString(name) {
		return fmt.Errorf(`the user must be a token's "sub": from 1 to %d bytes of UTF-8`, auth.MaxSubjectBytes)
	}
	return nil
}

// parseDisconnect refuses what it does not know, as a misspelt "revoke" or "topic" would do too little or too much.
func parseDisconnect(body []byte) (r disconnectRequest, err error) {
	if len(body) > maxRequestBytes {
		return r, fmt.Errorf("the body is larger than %d bytes", maxRequestBytes)
	}
	body, err = textfile.ToUTF8(body)
	if err != nil {
		return r, err
	}
	members, err := jsonscan.Object(nil, body)
	if err != nil {
		return r, err
	}
	for i, member := range members {
		switch key := string(member.Key); {
		case fieldForms[key] == "":
			return r, fmt.Errorf(`unknown field %.40q: the fields are "user", "revoke", "ttl" and "topic"`, key)
		case members[:i].Get(key) != nil:
			return r, fmt.Errorf("the field %q is given twice", key)
		case !r.set(member):
			return r, fmt.Errorf("%q must be %s", key, fieldForms[key])
		}
	}
	switch {
	case r.Revoke && r.Topic != nil:
		return r, errors.New(`"revoke" is for all of a user's topics, so it cannot go with "topic"`)
	case r.ttl > 0 && !r.Revoke:
		return r, errors.New(`"ttl" is how long a revocation lasts, so it needs "revoke":true`)
	}
	return r, checkUser(r.user)
}

// set takes one field at a time, since sonic's errors do not name theirs.
func (r *disconnectRequest) set(field jsonscan.Member) (ok bool) {
	switch string(field.Key) {
	case "user":
		r.user, ok = auth.Subject(field.Value)
		return ok
	case "ttl":
		seconds, _ := jsonscan.Uint(field.Value)
		r.ttl = time.Duration(min(seconds, uint64(longestTTL/time.Second))) * time.Second
		return seconds > 0 || string(field.Value) == "null"
	}
	return strictJSON.UnmarshalFromString("{"+string(field.Raw)+"}", r) == nil
}
