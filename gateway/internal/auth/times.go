package auth

import (
	"encoding/json"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// lastSecond ends the year 9999. Any time since 1978 is a larger number when it is in milliseconds.
const lastSecond = 253402300799

// seconds reads a time. Some libraries put the number in quotes.
func seconds(value []byte) (t float64, ok bool) {
	if text, quoted := jsonscan.Text(value); quoted {
		if !json.Valid(text) { // ParseFloat also takes NaN and hexadecimal
			return 0, false
		}
		value = text
	}
	t, err := strconv.ParseFloat(string(value), 64)
	return max(t, -1), err == nil && t <= lastSecond
}

// expired reports whether "exp" has passed.
func (o object) expired(now time.Time) bool {
	expires, ok := seconds(o.get("exp"))
	return ok && int64(expires) <= now.Unix()
}

// times returns a grant's expires and issued.
func (b *grantBuilder) times(claims object, now time.Time) (expires, issued int64) {
	read := func(name string) (t float64, found bool) {
		if value := claims.get(name); value != nil {
			t, found = seconds(value)
			b.require(found, name, "a number of seconds since 1970, not of milliseconds")
		}
		return t, found
	}
	expiry, hasExpiry := read("exp")
	end, hasEnd := read("expire_at")
	start, _ := read("nbf")
	issue, _ := read("iat")
	switch latest := float64(now.Add(max(b.Leeway, 0)).UnixMilli()) / 1000; {
	case b.err != nil:
	case start > latest:
		b.err = notYetValid("nbf")
	case issue > latest: // such a token would outlast a revocation
		b.err = notYetValid("iat")
	}

	// With "expire_at", "exp" only ends the time in which the token lets a client in.
	if hasEnd && !claims.expired(now) {
		expiry, hasExpiry = end, end != 0
	}
	if hasExpiry {
		expires = max(int64(expiry), 1)
	}
	return expires, max(int64(math.Floor(issue*1000)), 0)
}

func notYetValid(claim string) error {
	return fmt.Errorf("%w: its %q claim is further in the future than --jwt-leeway allows", ErrNotYetValid, claim)
}
