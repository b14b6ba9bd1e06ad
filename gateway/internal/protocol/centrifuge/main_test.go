package centrifuge_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestMain(m *testing.M) { gt.Main(m) }

const (
	path   = "/connection/websocket"
	secret = "a secret that only these tests know"
)

// unstored leaves out the protocols that need a store, and the pings that tests would have to skip.
func unstored(c *gateway.Config) {
	c.Protocols, c.PingInterval = []string{"centrifuge", "peers", "signal", "events"}, -1
}

func everyProtocol(c *gateway.Config) { c.PingInterval = -1 }

func withTokens(c *gateway.Config) { c.Auth = gateway.AuthConfig{Enabled: true, Secret: secret} }

func withPresence(c *gateway.Config) { c.Presence.Topics = []string{"room*"} }

func withHistory(c *gateway.Config) { c.History.Topics, c.Fsync = []string{"kept*"}, "interval" }

// token signs the claims that are given as JSON members. A ttl of 0 never expires.
func token(t testing.TB, ttl time.Duration, members string) string {
	t.Helper()
	var claims jwt.MapClaims
	if err := json.Unmarshal([]byte("{"+members+"}"), &claims); err != nil {
		t.Fatal(err)
	}
	if ttl != 0 {
		claims["exp"] = time.Now().Add(ttl).Unix()
	}
	signed, err := jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString([]byte(secret))
	if err != nil {
		t.Fatal(err)
	}
	return signed
}

// user returns the claims of someone who may subscribe and publish to a glob.
func user(name, glob string) string {
	return fmt.Sprintf(`"sub":%q,"signalbox":{"subscribe":[%[2]q],"publish":[%[2]q]}`, name, glob)
}

type publication struct {
	Data   json.RawMessage
	Offset uint64
}

// result has the fields of all results that tests read.
type result struct {
	Client, Epoch          string
	Expires                bool
	TTL, Offset            uint64
	Recoverable, Recovered bool
	WasRecovering          bool `json:"was_recovering"`
	Publications           []publication
}

type reply struct {
	ID    int
	Error *struct {
		Code      int
		Message   string
		Temporary bool
	}
	Connect, Subscribe, History, Refresh *result
	SubRefresh                           *result `json:"sub_refresh"`
	Push                                 *struct {
		Channel     string
		Pub         *publication
		Unsubscribe *struct{ Code int }
	}
}

// client is a connection whose connect has succeeded.
type client struct {
	*gt.Socket
	id string
	t  testing.TB
}

func connect(t testing.TB, g *gt.Target, token string) *client {
	t.Helper()
	c := &client{Socket: g.For(t).Dial(path), t: t}
	c.id = c.ok(`"connect":{"token":%q}`, token).Connect.Client
	return c
}

// call sends a command with the id 1, and returns the next message.
func (c *client) call(request string, args ...any) reply {
	c.t.Helper()
	c.Send(`{"id":1,` + fmt.Sprintf(request, args...) + `}`)
	return gt.Decode[reply](c.Socket)
}

func (c *client) ok(request string, args ...any) reply {
	c.t.Helper()
	r := c.call(request, args...)
	if r.ID != 1 || r.Error != nil {
		c.t.Fatalf("%.200s got %+v, error %+v", fmt.Sprintf(request, args...), r, r.Error)
	}
	return r
}

func (c *client) refused(code int, request string, args ...any) reply {
	c.t.Helper()
	r := c.call(request, args...)
	if r.ID != 1 || r.Error == nil || r.Error.Code != code {
		c.t.Fatalf("%.200s got %+v, error %+v; want code %d", fmt.Sprintf(request, args...), r, r.Error, code)
	}
	return r
}

func (c *client) subscribe(channel string) *result {
	c.t.Helper()
	return c.ok(`"subscribe":{"channel":%q}`, channel).Subscribe
}

// quiet checks that nothing has been sent to c so far.
func (c *client) quiet() {
	c.t.Helper()
	c.ok(`"unsubscribe":{"channel":"none"}`)
}

func (c *client) expectUnsubscribe(channel string, code int) {
	c.t.Helper()
	if p := gt.Decode[reply](c.Socket).Push; p == nil || p.Channel != channel || p.Unsubscribe == nil || p.Unsubscribe.Code != code {
		c.t.Fatalf("got %+v; want %s unsubscribed with %d", p, channel, code)
	}
}

// publish has the back end publish each JSON value.
func publish(t testing.TB, g *gt.Target, topic string, values ...string) {
	t.Helper()
	items := make([]string, len(values))
	for i, value := range values {
		items[i] = fmt.Sprintf(`{"topic":%q,"data":%s}`, topic, value)
	}
	if r := g.For(t).Admin(http.MethodPost, "/api/publish", "["+strings.Join(items, ",")+"]"); r.Status != http.StatusOK {
		t.Fatalf("publishing: %+v", r)
	}
}
