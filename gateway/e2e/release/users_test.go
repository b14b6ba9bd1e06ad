package release

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

const secret = "a secret that only this test knows"

var withTokens = []string{"--enable-jwt-auth", "--jwt-secret", secret}

// The users whom the release revoked.
const (
	revokedForGood   = "for good.é"
	revokedForAWhile = "for a while"
	revokedAndLifted = "lifted"
	revokedAndLapsed = "lapsed"
)

// ownedSubscriber is a polling subscriber that belongs to the user owner, and has the topic "private".
const ownedSubscriber, owner = "owned", "ann"

type revocation struct {
	User    string `json:"user"`
	Before  string `json:"before"`
	Expires string `json:"expires,omitempty"`
}

func sign(t *testing.T, claims jwt.MapClaims) string {
	t.Helper()
	token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString([]byte(secret))
	check(t, err)
	return token
}

// tokenOf returns a token for every topic, which was issued before any revocation.
func tokenOf(t *testing.T, user string) string {
	t.Helper()
	return sign(t, jwt.MapClaims{
		"sub":       user,
		"iat":       time.Date(2020, time.January, 1, 0, 0, 0, 0, time.UTC).Unix(),
		"exp":       time.Now().Add(lifetime).Unix(),
		"info":      jwt.MapClaims{"name": strings.ToUpper(user)},
		"signalbox": jwt.MapClaims{"subscribe": []string{"*"}, "publish": []string{"*"}},
	})
}

// signalAs posts a signalling message as a user.
func signalAs(t *testing.T, g *gt.Process, user, subscriber, message string) gt.Response {
	t.Helper()
	return g.Do("POST", "/signal", "subscriber_id="+subscriber+"&message="+message, "Authorization", "Bearer "+tokenOf(t, user))
}

// statusOf returns what a user's token gets for a request that stores nothing.
func statusOf(t *testing.T, g *gt.Process, user string) int {
	t.Helper()
	return g.Do("GET", "/api/topics", "", "Authorization", "Bearer "+tokenOf(t, user)).Status
}

func revoke(t *testing.T, g *gt.Process, request string) {
	t.Helper()
	callAPI(t, g, "POST", "/api/disconnect", request)
}

func listRevocations(t *testing.T, g *gt.Process) []revocation {
	t.Helper()
	return decode[struct{ Revocations []revocation }](t, callAPI(t, g, "GET", "/api/revocations", "")).Revocations
}

// findRevocations checks that the release's revocations hold with their times, and besides them only those of added.
func findRevocations(t *testing.T, g *gt.Process, released []revocation, added ...string) {
	t.Helper()
	got := slices.DeleteFunc(listRevocations(t, g), func(r revocation) bool { return slices.Contains(added, r.User) })
	if !slices.Equal(got, released) {
		t.Errorf("the revocations are %+v, want %+v", got, released)
	}
	for _, user := range append(added, revokedForGood, revokedForAWhile) {
		if status := statusOf(t, g, user); status != http.StatusUnauthorized {
			t.Errorf("the revoked token of %q gets %d", user, status)
		}
	}
	for _, user := range []string{revokedAndLifted, revokedAndLapsed} {
		if status := statusOf(t, g, user); status != http.StatusForbidden { // valid, but not an admin's
			t.Errorf("the token of %q gets %d", user, status)
		}
	}
}

func findOwnedSubscriber(t *testing.T, g *gt.Process) {
	t.Helper()
	g.AwaitMetric("signalbox_polling_subscribers", float64(len(subscribers)+1))
	if r := signalAs(t, g, "another", ownedSubscriber, `{"type":"ping"}`); r.Status != http.StatusForbidden {
		t.Errorf("another user got %+v for the subscriber of %s", r, owner)
	}
	poller := gt.Poller{Target: g.Target, ID: ownedSubscriber}
	publish(t, g, "private", "for the owner")
	if events := fmt.Sprint(poller.Poll("", "Authorization", "Bearer "+tokenOf(t, owner))); !strings.Contains(events, "for the owner") {
		t.Errorf("the subscriber of %s has lost its topic: %s", owner, events)
	}
}
