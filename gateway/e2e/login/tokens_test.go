package login

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

func spawnWithSecret(t *testing.T, flags ...string) *deployment {
	return spawn(t, 1, nil, append(flags, "--enable-jwt-auth", "--jwt-secret", secret, "--first-subscription-deadline-timeout", "0")...)
}

func TestASubscriptionsTokenDoesNothingElse(t *testing.T) {
	t.Parallel()
	d := spawnWithSecret(t, "--grant-subscribe", "*")
	token := signed(`"sub":"ann","channel":"a",` + everything)
	d.expectEveryProtocol("a token with a channel", credentials{token: token}, 401)

	conn, c, _ := dial(t, d.next(), "/connection/websocket", credentials{})
	for _, step := range [][2]string{
		{fmt.Sprintf(`"connect":{"token":%q}`, signed(`"sub":"ann"`)), `"connect"`},
		{fmt.Sprintf(`"subscribe":{"channel":"b","token":%q}`, token), `"code":103`},
		{fmt.Sprintf(`"subscribe":{"channel":"a","token":%q}`, token), `"subscribe"`},
		{fmt.Sprintf(`"sub_refresh":{"channel":"a","token":%q}`, token), `"sub_refresh"`},
		{fmt.Sprintf(`"refresh":{"token":%q}`, token), "closed 3500"},
	} {
		send(conn, `{"id":1,`+step[0]+`}`)
		c.expect(t, step[0], step[1])
	}
}

func TestATokenThatMeansSomethingElseIsRefused(t *testing.T) {
	t.Parallel()
	d, now := spawnWithSecret(t), time.Now()
	critical := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{"sub": "ann"})
	critical.Header["crit"], critical.Header["bound"] = []string{"bound"}, true
	for claim, token := range map[string]string{
		"crit":      must(critical.SignedString([]byte(secret))),
		"exp":       signed(fmt.Sprintf(`"exp":%d`, now.Add(-time.Hour).UnixMilli())),
		"iat":       signed(fmt.Sprintf(`"iat":%d`, now.Add(time.Hour).Unix())),
		"expire_at": signed(fmt.Sprintf(`"expire_at":%d`, now.Unix())),
	} {
		if r := (credentials{token: token}).try(d.next()); r.Status != 401 || !strings.Contains(r.Body, `\"`+claim+`\"`) {
			t.Errorf("a bad %q: got %d %s", claim, r.Status, r.Body)
		}
	}
}

func TestAConnectionEndsAtExpireAt(t *testing.T) {
	t.Parallel()
	d := spawnWithSecret(t)
	now := time.Now().Unix()
	token := signed(fmt.Sprintf(`"exp":%d,"expire_at":%d`, now+3600, now+4))
	d.next().Dial(credentials{token: token}.in("/signal")).ExpectClose(1008)
}

func TestAnEventSourceWhoseTokenIsEarlyIsToldToRetry(t *testing.T) {
	t.Parallel()
	early := credentials{token: signed(fmt.Sprintf(`"nbf":%d,%s`, time.Now().Unix()+3600, everything))}
	r := spawnWithSecret(t).next().Do("GET", early.in("/events?topic=a"), "", "Accept", "text/event-stream")
	if r.Status != 200 || !strings.Contains(r.Body, "retry:") || !strings.Contains(r.Body, "not valid yet") {
		t.Errorf("got %d %s", r.Status, r.Body)
	}
}

func TestWithoutSignaturesOnlyATokenThatAProxyHasSeenCounts(t *testing.T) {
	t.Parallel()
	d := spawn(t, 1, nil, "--enable-jwt-auth", "--jwt-unverified", "--first-subscription-deadline-timeout", "0")
	forged := mint(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType, "", `"sub":"ann",`+everything)
	seen := []string{"Authorization", "Bearer " + signed(`"sub":"ann","signalbox":{"subscribe":["a"]},`+wholeDocument)}
	for _, p := range protocols {
		if p.name != "centrifuge" && p.name != "icepeak reusable" {
			continue
		}
		if _, status := p.open(t, d.next(), credentials{token: forged, header: seen}, "b"); status != refused {
			t.Errorf("%s, a token in a message: got %d", p.name, status)
		}
		if _, status := p.open(t, d.next(), credentials{header: seen}, "a"); status != 200 {
			t.Errorf("%s, a token in the handshake: got %d", p.name, status)
		}
	}
	for command, want := range map[string]string{`"subscribe":{"channel":"b",`: `"code":103`, `"refresh":{`: "closed 3500"} {
		conn, c, _ := dial(t, d.next(), "/connection/websocket", credentials{header: seen})
		send(conn, `{"id":1,"connect":{}}`)
		c.expect(t, "connect", `"connect"`)
		send(conn, fmt.Sprintf(`{"id":2,%s"token":%q}}`, command, forged))
		c.expect(t, command, want, "inside a message")
	}
}
