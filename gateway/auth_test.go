package gateway_test

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/codec/claim"
	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

const tokenSecret = "a secret that only these tests know"

func withTokens(c *gateway.Config) {
	c.Auth, c.Icepeak.FirstSubscriptionDeadline = gateway.AuthConfig{Enabled: true, Secret: tokenSecret}, gt.Patience
}

func withHistoryAndPresence(c *gateway.Config) {
	c.History.Topics, c.Presence.Topics = []string{"*"}, []string{"*"}
}

// fooClaims grants the topic foo and the path foo, in the given modes.
func fooClaims(modes ...claim.Mode) claim.Set {
	claims := claim.Set{
		Signalbox: &claim.Signalbox{},
		Icepeak:   &claim.Icepeak{Version: 1, Whitelist: []claim.Rule{{Prefix: []string{"foo"}, Modes: modes}}},
	}
	for _, mode := range modes {
		if mode == claim.Read {
			claims.Signalbox.Subscribe = []string{"foo"}
		} else {
			claims.Signalbox.Publish = []string{"foo"}
		}
	}
	return claims
}

func expiring(claims claim.Set, after time.Duration) claim.Set {
	claims.ExpiresAt = jwt.NewNumericDate(time.Now().Add(after))
	return claims
}

func signWith(method jwt.SigningMethod, key any, claims claim.Set) string {
	token, err := jwt.NewWithClaims(method, claims).SignedString(key)
	if err != nil {
		panic(err)
	}
	return token
}

func signed(claims claim.Set) string {
	return signWith(jwt.SigningMethodHS256, []byte(tokenSecret), claims)
}

// What came of an attempt, apart from an HTTP status or an Icepeak code that refuses.
const (
	letIn      = "allowed"
	inProtocol = "the protocol's error"
)

// An attempt tries one operation on a topic, queue or path.
type attempt func(g *gt.Target, name, token string) string

func statusOutcome(status int) string {
	if status < 300 {
		return letIn
	}
	return strconv.Itoa(status)
}

// byRequest sends the token in a header. NAME in path and body stands for the name, URLNAME for it escaped.
func byRequest(method, path, body string) attempt {
	return func(g *gt.Target, name, token string) string {
		fill := strings.NewReplacer("URLNAME", url.QueryEscape(name), "NAME", name).Replace
		request, err := http.NewRequest(method, "http://"+g.Addr+fill(path), strings.NewReader(fill(body)))
		if err != nil {
			return err.Error()
		}
		request.Close = true
		request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		if token != "" {
			request.Header.Set("Authorization", "Bearer "+token)
		}
		response, err := http.DefaultClient.Do(request) // a stream's status is enough
		if err != nil {
			return err.Error()
		}
		defer response.Body.Close()
		return statusOutcome(response.StatusCode)
	}
}

var replyCode = regexp.MustCompile(`"code":(\d+)`)

// bySocket sends the token in the URL, then the messages, and judges by the first answer.
func bySocket(path string, messages ...string) attempt {
	return func(g *gt.Target, name, token string) string {
		fill := strings.NewReplacer("NAME", name, "TOKEN", token, "ADDR", g.Addr).Replace
		conn, status, err := gt.TryDial("ws://"+g.Addr+fill(path), nil)
		if err != nil {
			return strconv.Itoa(status)
		}
		defer func() { _ = conn.CloseNow() }()
		ctx, cancel := context.WithTimeout(context.Background(), gt.Patience)
		defer cancel()
		for _, message := range messages {
			_ = conn.Write(ctx, websocket.MessageText, []byte(fill(message))) // the read fails too
		}
		_, answer, err := conn.Read(ctx)
		if strings.Contains(messages[0], `"forward"`) && err == nil { // the first answer is the relay's own
			_, answer, err = conn.Read(ctx)
		}
		switch code := replyCode.FindSubmatch(answer); {
		case err != nil:
			return err.Error()
		case code != nil:
			status, _ = strconv.Atoi(string(code[1]))
			return statusOutcome(status)
		case strings.Contains(string(answer), "does not allow"):
			return inProtocol
		}
		return letIn
	}
}

// byCentrifuge sends the token in a connect command, then one more command, and judges by the first refusal.
func byCentrifuge(command string) attempt {
	return func(g *gt.Target, name, token string) string {
		conn, status, err := gt.TryDial("ws://"+g.Addr+"/connection/websocket", nil)
		if err != nil {
			return strconv.Itoa(status)
		}
		defer func() { _ = conn.CloseNow() }()
		ctx, cancel := context.WithTimeout(context.Background(), gt.Patience)
		defer cancel()
		for _, command := range []string{fmt.Sprintf(`"connect":{"token":%q}`, token), strings.ReplaceAll(command, "NAME", name)} {
			_ = conn.Write(ctx, websocket.MessageText, []byte(`{"id":1,`+command+`}`)) // the read fails too
			switch _, answer, err := conn.Read(ctx); {
			case websocket.CloseStatus(err) == 3500, strings.Contains(string(answer), `"code":109`): // invalid, expired
				return "401"
			case strings.Contains(string(answer), "not valid yet") && strings.Contains(string(answer), `"temporary":true`):
				return "401"
			case strings.Contains(string(answer), `"code":103`):
				return inProtocol
			case err != nil || strings.Contains(string(answer), `"error"`):
				return fmt.Sprint(string(answer), err)
			}
		}
		return letIn
	}
}

// guarded is an operation, the mode that it needs, and how it is refused.
type guarded struct {
	try      attempt
	needs    claim.Mode // none: any valid token
	outside  string
	badToken string // 401 if empty
}

func guardedOperations() map[string]guarded {
	const (
		token    = "?access_token=TOKEN"
		echo     = `{"type":1,"topic":""}` // for requests that have no answer of their own
		ping     = `{"type":"ping"}`
		send     = `{"type":"send","message":{"queueId":"NAME","nonce":0,"signature":"","content":"","contentIV":""}}`
		follow   = `{"type":"subscribe","queueId":"NAME"}`
		forward  = `{"type":"forward","url":"ws://ADDR/seed","request":%s}`
		join     = `{"type":"subscribe","topics":["URLNAME"]}`
		announce = `{"type":"publish","topic":"URLNAME"}`
	)
	read, write := claim.Read, claim.Write
	operations := map[string]guarded{
		"icepeak GET":    {byRequest("GET", "/icepeak/NAME", ""), read, "401", ""},
		"icepeak HEAD":   {byRequest("HEAD", "/icepeak/NAME", ""), read, "401", ""},
		"icepeak PUT":    {byRequest("PUT", "/icepeak/NAME/x", "1"), write, "401", ""},
		"icepeak DELETE": {byRequest("DELETE", "/icepeak/NAME/x", ""), write, "401", ""},
		"icepeak socket": {bySocket("/icepeak/NAME"+token, ""), read, "401", ""},
		"events":         {byRequest("GET", "/events?topic=foo&topic=URLNAME", ""), read, "403", ""},
		"seed ping":      {try: bySocket("/seed"+token, ping)},
		"seed connect":   {try: bySocket("/seed"+token, `{"type":"connect","url":"ws://ADDR/seed"}`)},
		"mounted socket": {try: bySocket("/mounted"+token, "")},
		"mounted stream": {try: byRequest("GET", "/mounted", "")},

		"seed forwarded send":      {bySocket("/seed"+token, fmt.Sprintf(forward, send)), write, inProtocol, ""},
		"seed forwarded subscribe": {bySocket("/seed"+token, fmt.Sprintf(forward, follow)), read, inProtocol, ""},
	}
	for _, path := range []string{"/icepeak?method=reusable", "/?method=reusable"} {
		operations[path] = guarded{bySocket(path, `{"type":"subscribe","paths":["foo","NAME"],"token":"TOKEN"}`), read, "403", "403"}
	}
	for method, mode := range map[string]claim.Mode{"subscribe": read, "history": read, "presence": read, "presence_stats": read, "publish": write} {
		operations["centrifuge "+method] = guarded{byCentrifuge(`"` + method + `":{"channel":"NAME","data":1}`), mode, inProtocol, ""}
	}
	operations["centrifuge unsubscribe"] = guarded{try: byCentrifuge(`"unsubscribe":{"channel":"NAME"}`)}
	for _, query := range []string{"last=1", "last_event_id=0"} {
		operations["events with "+query] = guarded{byRequest("GET", "/events?topic=URLNAME&"+query, ""), read, "403", ""}
	}
	for kind, mode := range map[int]claim.Mode{2: read, 4: write, 5: read, 6: write} {
		packet := fmt.Sprintf(`{"type":%d,"topic":"NAME","dst":1}`, kind)
		operations[fmt.Sprint("/koshare packet ", kind)] = guarded{bySocket("/koshare"+token, packet, echo), mode, inProtocol, ""}
	}
	for _, path := range []string{"/peers", "/"} {
		operations[path+" echo"] = guarded{try: bySocket(path+token, echo)}
		operations[path+" unsubscribe"] = guarded{try: bySocket(path+token, `{"type":3,"topic":"NAME"}`)}
		for kind, mode := range map[int]claim.Mode{2: read, 4: write, 5: read, 6: write} {
			packet := fmt.Sprintf(`{"type":%d,"topic":"NAME","dst":1}`, kind)
			operations[fmt.Sprint(path, " packet ", kind)] = guarded{bySocket(path+token, packet, echo), mode, inProtocol, ""}
		}
	}
	for _, path := range []string{"/seed" + token, "/" + token + "&queues=0"} {
		operations[path+" send"] = guarded{bySocket(path, send), write, inProtocol, ""}
		operations[path+" subscribe"] = guarded{bySocket(path, follow), read, inProtocol, ""}
	}
	for message, mode := range map[string]claim.Mode{join: read, announce: write} {
		for _, path := range []string{"/signal", "/", "/wp-admin/admin-ajax.php"} {
			try := bySocket(path+token, strings.ReplaceAll(message, "URLNAME", "NAME"), ping)
			operations[path+" signalling "+string(mode)] = guarded{try, mode, inProtocol, ""}
		}
		for _, path := range []string{"/signal", "/wp-admin/admin-ajax.php"} {
			caller := "?action=gutenberg_signaling_server&subscriber_id=" + string(mode)
			operations[path+" POST "+string(mode)] = guarded{byRequest("POST", path+caller, "message="+message), mode, "403", ""}
			operations[path+" poll"] = guarded{try: byRequest("GET", path+caller+"-poll", "")}
		}
	}
	return operations
}

// badTokens are all wrong ways to claim the given grant.
func badTokens(claims claim.Set) map[string]string {
	early := claims
	early.NotBefore = jwt.NewNumericDate(time.Now().Add(time.Hour))
	return map[string]string{
		"a wrong key":       signWith(jwt.SigningMethodHS256, []byte("another secret"), claims),
		"another algorithm": signWith(jwt.SigningMethodEdDSA, ed25519.NewKeyFromSeed([]byte(tokenSecret[:ed25519.SeedSize])), claims),
		"alg none":          signWith(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType, claims),
		"an expired token":  signed(expiring(claims, -time.Minute)),
		"an early token":    signed(early),
	}
}

func TestEveryOperationIsRefusedWithoutItsGrant(t *testing.T) {
	node := gt.New(t, withTokens, withHistoryAndPresence)
	greet := func(c *gateway.Client, _ *http.Request) gateway.Handler {
		_ = c.Send([]byte("hello")) // a test that misses it fails
		return gateway.Handler{}
	}
	must(t, errors.Join(node.HandleSocket("/mounted", greet), node.HandleStream("/mounted", greet)))
	node.Serve()
	both := fooClaims(claim.Read, claim.Write)
	node.Do("PUT", "/icepeak/foo?access_token="+signed(both), "{}")
	only := map[claim.Mode]string{claim.Read: signed(fooClaims(claim.Read)), claim.Write: signed(fooClaims(claim.Write))}
	opposite := map[claim.Mode]claim.Mode{claim.Read: claim.Write, claim.Write: claim.Read}

	for name, op := range guardedOperations() {
		check := func(with, target, token, want string) {
			if got := op.try(node.Target, target, token); got != want {
				t.Errorf("%s on %s with %s: got %s, want %s", name, target, with, got, want)
			}
		}
		check("no token", "foo", "", "401")
		for with, token := range badTokens(both) {
			check(with, "foo", token, cmp.Or(op.badToken, "401"))
		}
		if op.needs == "" {
			check("a grant for other names", "bar", signed(both), letIn)
			if name == "seed connect" { // which would open other servers to any token
				check("an empty grant", "foo", signed(claim.Set{}), inProtocol)
			} else {
				check("an empty grant", "foo", signed(claim.Set{}), letIn)
			}
			continue
		}
		check("its grant", "foo", only[op.needs], letIn)
		check("the other mode", "foo", only[opposite[op.needs]], op.outside)
		check("an empty grant", "foo", signed(claim.Set{}), op.outside)
		for _, neighbour := range []string{"foobar", "fo", "Foo", "../foo", "bar/../foo", "foo%2Fx", "foo%2F..%2Fbar"} {
			check("a grant for foo", neighbour, signed(both), op.outside)
		}
	}
	if logs := node.Logs(); strings.Contains(logs, "eyJ") || strings.Contains(logs, tokenSecret) {
		t.Error("a token or the secret is in the log")
	}
}

func TestOnlyAnAdminTokenOpensTheAPI(t *testing.T) {
	g := gt.Start(t, withTokens, withHistoryAndPresence).Target
	admin := claim.Set{Signalbox: &claim.Signalbox{Admin: true}}
	everyTopic := claim.Set{Signalbox: &claim.Signalbox{Subscribe: []string{"*"}, Publish: []string{"*"}}}
	want := map[string]string{"": "401", signed(everyTopic): "403", signed(admin): letIn}
	for _, token := range badTokens(admin) {
		want[token] = "401"
	}
	seed := g.Dial("/seed?access_token=" + signed(admin))
	seed.Send(`{"type":"send","message":{"queueId":"foo","nonce":0}}`)
	seed.Read()
	// The API lists its routes when it is asked for one that it lacks, so that a new one cannot be left out here.
	_, listed, _ := strings.Cut(g.Admin("GET", "/api/nothing", "").Body, "the API has ")
	untested := regexp.MustCompile(`/api[/\w]+`).FindAllString(listed, -1)
	for _, route := range []struct{ method, path, query, body string }{
		{"POST", "/api/publish", "", `{"topic":"NAME","data":1}`},
		{"GET", "/api/topics", "", ""},
		{"GET", "/api/topics/NAME", "", ""},
		{"GET", "/api/events", "?pattern=*", ""},
		{"GET", "/api/history/NAME", "", ""},
		{"DELETE", "/api/history/NAME", "", ""},
		{"GET", "/api/queues", "", ""},
		{"DELETE", "/api/queues/NAME", "", ""},
		{"POST", "/api/disconnect", "", `{"user":"NAME","revoke":true}`},
		{"GET", "/api/users/NAME", "", ""},
		{"GET", "/api/revocations", "", ""},
		{"DELETE", "/api/revocations/NAME", "", ""},
	} {
		untested = slices.DeleteFunc(untested, func(path string) bool { return path == route.path })
		for token, want := range want {
			if got := byRequest(route.method, route.path+route.query, route.body)(g, "foo", token); got != want {
				t.Errorf("%s %s with %q: got %s, want %s", route.method, route.path, token, got, want)
			}
		}
	}
	if len(untested) > 0 || listed == "" {
		t.Errorf("not tested: %q, of %q", untested, listed)
	}
	if r := g.Do("GET", "/icepeak?access_token="+signed(admin), ""); r.Status != 401 {
		t.Errorf("an admin token opened the document: %+v", r)
	}
}

func TestDotsDoNotLeadOutOfAGrantedPath(t *testing.T) {
	g := gt.Start(t, withTokens).Target
	root := "?access_token=" + signed(claim.Set{Icepeak: &claim.Icepeak{
		Version: 1, Whitelist: []claim.Rule{{Prefix: []string{}, Modes: []claim.Mode{claim.Read, claim.Write}}},
	}})
	foo := "?access_token=" + signed(fooClaims(claim.Read, claim.Write))
	g.Do("PUT", "/icepeak/bar"+root, `"private"`)
	for _, path := range []string{"/icepeak/foo/../bar", "/icepeak/foo/%2E%2E/bar"} {
		g.Do("DELETE", path+foo, "")
		g.Dial(path + foo).Expect("null")
		g.Do("PUT", path+foo, "1")
	}
	for _, method := range []string{"GET", "PUT", "DELETE"} {
		gt.EqualJSON(t, g.Do(method, "/icepeak"+foo, "1").Body, `{"result":"error","error":"not allowed"}`)
	}
	gt.EqualJSON(t, g.Do("GET", "/icepeak"+root, "").Body, `{"bar":"private","foo":{"..":{"bar":1}}}`)
}

func TestARefusedIcepeakSubscribeSaysWhyAndTakesNoPath(t *testing.T) {
	g := gt.Start(t, withTokens).Target
	s, token := g.Dial("/?method=reusable"), signed(fooClaims(claim.Read, claim.Write))
	s.Send(`{"type":"subscribe","paths":["foo"]}`)
	s.Expect(`{"type":"subscribe","code":401,"message":"No authorisation token provided","extra":null,"paths":["foo"]}`)
	s.Send(`{"type":"subscribe","paths":["foo"],"token":"x"}`)
	s.Expect(`{"type":"subscribe","code":403,"message":"token is malformed","extra":null,"paths":["foo"]}`)
	s.Send(`{"type":"subscribe","paths":["foo","a/b",""],"token":%q}`, token)
	s.Expect(`{"type":"subscribe","code":403,"message":"Some paths are not authorised by the provided JWT claim",
		"extra":{"unauthorisedPaths":[["a","b"],[]]},"paths":["foo","a/b",""]}`)

	g.Do("PUT", "/icepeak/foo", "1", "Authorization", "Bearer "+token)
	s.Send(`{"type":"unsubscribe","paths":["foo"]}`)
	if reply := s.Read(); !strings.Contains(reply, `"paths":[]`) {
		t.Errorf("got %s", reply)
	}
}

func TestSubscriptionsEndWithTheirTokens(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, withTokens).Target
	lasting := signed(fooClaims(claim.Read, claim.Write))
	// Each client has a token of its own, which has to outlast that client's start alone. Later ones expire no earlier.
	brief := func() string { return signed(expiring(fooClaims(claim.Read), 5*time.Second)) }
	request := func(s *gt.Socket, kind, path, token string) *gt.Socket {
		s.Send(`{"type":%q,"paths":[%q],"token":%q}`, kind, path, token)
		if code := gt.Decode[struct{ Code int }](s).Code; code != 200 {
			t.Fatalf("%s: code %d", kind, code)
		}
		return s
	}
	reusable := func() *gt.Socket { return request(g.Dial("/?method=reusable"), "subscribe", "foo/a", brief()) }
	renewed := request(reusable(), "subscribe", "foo/a", lasting)
	moved := request(request(reusable(), "subscribe", "foo/b", lasting), "unsubscribe", "foo/a", "")
	single := g.Dial("/icepeak/foo?access_token=" + brief())
	single.Expect("null")
	ending := []*gt.Socket{single, request(reusable(), "subscribe", "foo/b", lasting)}
	for _, path := range []string{"/peers", "/signal", "/seed", "/"} {
		ending = append(ending, g.Dial(path+"?access_token="+brief()))
	}
	streams := []*gt.Stream{g.Stream("/events?topic=foo&access_token=" + brief()), g.Stream("/signal?subscriber_id=s&access_token=" + brief())}

	for _, s := range ending {
		if reason := s.ExpectClose(1008); !strings.Contains(reason, "expired") {
			t.Errorf("closed for %q", reason)
		}
	}
	for _, stream := range streams {
		var last gt.Event
		for event, ok := stream.TryNext(); ok; event, ok = stream.TryNext() {
			last = event
		}
		if last.Name != "error" || !strings.Contains(last.Data, "expired") {
			t.Errorf("a stream ended on %+v", last)
		}
	}
	g.Do("PUT", "/icepeak/foo?access_token="+lasting, `{"a":1,"b":2}`)
	renewed.Expect(`{"type":"update","path":"foo/a","value":1}`)
	moved.Expect(`{"type":"update","path":"foo/b","value":2}`)
}

func TestAPublicKeyAdmitsOnlyItsOwnAlgorithm(t *testing.T) {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	der, err := x509.MarshalPKIXPublicKey(public)
	must(t, err)
	name, file := filepath.Join(t.TempDir(), "key.pem"), pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der})
	must(t, os.WriteFile(name, file, 0o600))
	g := gt.Start(t, func(c *gateway.Config) { c.Auth = gateway.AuthConfig{Enabled: true, PublicKey: name} })
	for token, want := range map[string]int{
		signWith(jwt.SigningMethodEdDSA, private, fooClaims(claim.Write)): 202,
		signWith(jwt.SigningMethodHS256, file, fooClaims(claim.Write)):    401,
	} {
		if r := g.Do("PUT", "/icepeak/foo", "1", "Authorization", "Bearer "+token); r.Status != want {
			t.Errorf("got %+v, want %d", r, want)
		}
	}
	if _, err := gateway.New(gateway.Config{Auth: gateway.AuthConfig{Enabled: true}}); err == nil {
		t.Error("a gateway with authorisation and no key was made")
	}
}

func TestAllowedOriginsBindSocketsAndCORS(t *testing.T) {
	const allowed, other = "https://app.example", "https://app.example.org"
	g := gt.Start(t, func(c *gateway.Config) { c.AllowOrigins = []string{allowed} })
	for origin, want := range map[string]int{allowed: 101, other: 403} {
		for _, path := range []string{"/", "/peers", "/signal", "/seed", "/icepeak/a", "/?method=reusable"} {
			conn, status, err := gt.TryDial("ws://"+g.Addr+path, &websocket.DialOptions{HTTPHeader: http.Header{"Origin": {origin}}})
			if err == nil {
				_ = conn.CloseNow()
			}
			if status != want {
				t.Errorf("%s from %s: status %d", path, origin, status)
			}
		}
	}
	for _, method := range []string{"OPTIONS", "PUT"} {
		if r := g.Do(method, "/icepeak/a", "1", "Origin", allowed); r.Status > 299 || r.Header.Get("Access-Control-Allow-Origin") != allowed {
			t.Errorf("%s from the allowed origin: %+v", method, r)
		}
		if r := g.Do(method, "/icepeak/a", "2", "Origin", other); r.Status != 403 || r.Header.Get("Access-Control-Allow-Origin") != "" {
			t.Errorf("%s from another origin: %+v", method, r)
		}
	}
	gt.EqualJSON(t, g.Do("GET", "/icepeak/a", "").Body, "1")
}
