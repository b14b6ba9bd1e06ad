package auth

import (
	"cmp"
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
func (o object) seconds(name string) (t float64, found bool, err error) {
	value := o.get(name)
	if value == nil {
		return 0, false, nil
	}
	if text, ok := jsonscan.Text(value); ok {
		value = text
	}
	t, err = strconv.ParseFloat(string(value), 64)
	if err != nil || !json.Valid(value) || t > lastSecond {
		return 0, false, malformed(name, "a number of seconds since 1970, not of milliseconds")
	}
	return max(t, -1), true, nil
}

// expired reports whether "exp" has passed.
func (o object) expired(now time.Time) bool {
	expires, found, _ := o.seconds("exp")
	return found && int64(expires) <= now.Unix()
}

func (r *Rules) readTimes(g *Grant, claims object, now time.Time) error {
	expires, hasExpiry, badExpiry := claims.seconds("exp")
	end, hasEnd, badEnd := claims.seconds("expire_at")
	start, _, badStart := claims.seconds("nbf")
	issued, _, badIssue := claims.seconds("iat")
	if err := cmp.Or(badExpiry, badEnd, badStart, badIssue); err != nil {
		return err
	}
	latest := float64(now.Add(r.Leeway).UnixMilli()) / 1000
	if start > latest {
		return notYetValid("nbf")
	}
	if issued > latest { // such a token would outlast a revocation
		return notYetValid("iat")
	}
	g.issued = max(int64(math.Floor(issued*1000)), 0)

	// With "expire_at", "exp" only ends the time in which the token lets a client in.
	if hasEnd && !claims.expired(now) {
		expires, hasExpiry = end, end != 0
	}
	if hasExpiry {
		g.expires = max(int64(expires), 1)
	}
	return nil
}

func notYetValid(claim string) error {
	return fmt.Errorf("%w: its %q claim is further in the future than --jwt-leeway allows", ErrNotYetValid, claim)
}
