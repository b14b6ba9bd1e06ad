package users

import (
	"errors"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/signalbox-gateway/signalbox/codec/icepeak"
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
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
	command
	revoke bool
	ttl    time.Duration
}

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
	body, err = icepeak.ParseValue(body, jsonscan.MaxDepth) // in any encoding that a PUT takes
	if err != nil {
		return r, err
	}
	members, err := jsonscan.Object(nil, body)
	if err != nil {
		return r, err
	}
	r.Action = actionDisconnect
	seen := map[string]bool{}
	for _, member := range members {
		key := string(member.Key)
		if seen[key] {
			return r, fmt.Errorf("the field %q is given twice", key)
		}
		seen[key] = true
		if err := r.set(key, member.Value); err != nil {
			return r, err
		}
	}
	switch {
	case r.revoke && r.Action == actionUnsubscribe:
		return r, errors.New(`"revoke" is for all of a user's topics, so it cannot go with "topic"`)
	case r.ttl > 0 && !r.revoke:
		return r, errors.New(`"ttl" is how long a revocation lasts, so it needs "revoke":true`)
	}
	return r, checkUser(r.User)
}

func (r *disconnectRequest) set(key string, value []byte) error {
	var ok bool
	var want string
	switch key {
	case "user":
		r.User, ok = auth.Subject(value)
		want = "a string or a whole number"
	case "topic":
		var topic []byte
		topic, ok = jsonscan.Text(value)
		r.Action, r.Topic, want = actionUnsubscribe, string(topic), "a string"
	case "revoke":
		r.revoke = string(value) == "true"
		ok, want = r.revoke || string(value) == "false", "true or false"
	case "ttl":
		seconds, _ := jsonscan.Uint(value)
		r.ttl = time.Duration(min(seconds, uint64(longestTTL/time.Second))) * time.Second
		ok, want = seconds > 0, "a whole number of seconds, more than 0"
	default:
		return fmt.Errorf(`unknown field %.40q: the fields are "user", "revoke", "ttl" and "topic"`, key)
	}
	if !ok && (string(value) != "null" || key == "user") {
		return fmt.Errorf("%q must be %s", key, want)
	}
	if key == "topic" && !ok { // null, as some libraries write a field that is not set
		r.Action = actionDisconnect
	}
	return nil
}
