package shares

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestMain(m *testing.M) { gt.Main(m) }

const (
	secret    = "a secret that only these tests know"
	shareFlag = "(--max-user-share)"
)

// node is a gateway that takes tokens.
type node struct {
	*gt.Process
	t *testing.T
}

func start(t *testing.T, flags ...string) node {
	t.Helper()
	return startIn(t, t.TempDir(), flags...)
}

func startIn(t *testing.T, dataDir string, flags ...string) node {
	t.Helper()
	common := []string{"--enable-jwt-auth", "--jwt-secret", secret, "--first-subscription-deadline-timeout", "0"}
	return node{gt.Spawn(t, dataDir, append(common, flags...)...), t}
}

// token is a signed token.
type token string

var (
	hog, ann  = mint("hog", false), mint("ann", false)
	anonymous = mint("", false)
	admin     = mint("hog", true)
)

func mint(user string, admin bool) token {
	claims := jwt.MapClaims{
		"signalbox": jwt.MapClaims{"subscribe": []string{"*"}, "publish": []string{"*"}, "admin": admin},
		"icepeak":   jwt.MapClaims{"version": 1, "whitelist": []jwt.MapClaims{{"prefix": []string{}, "modes": []string{"read", "write"}}}},
	}
	if user != "" {
		claims["sub"] = user
	}
	text, err := jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString([]byte(secret))
	if err != nil {
		panic(err)
	}
	return token(text)
}

// on adds the token to a path.
func (k token) on(path string) string {
	if strings.Contains(path, "?") {
		return path + "&access_token=" + string(k)
	}
	return path + "?access_token=" + string(k)
}

// post sends a polling subscriber's message.
func (n node) post(k token, id, message string) gt.Response {
	n.t.Helper()
	form := url.Values{"subscriber_id": {id}, "message": {message}}
	return n.Do(http.MethodPost, k.on("/signal"), form.Encode(), "Content-Type", "application/x-www-form-urlencoded")
}

func (n node) mustPost(k token, id, message string) {
	n.t.Helper()
	if r := n.post(k, id, message); r.Status != http.StatusOK {
		n.t.Fatalf("%s: got %d %s", id, r.Status, r.Body)
	}
}

func subscribe(topics ...string) string {
	return `{"type":"subscribe","topics":["` + strings.Join(topics, `","`) + `"]}`
}

func publish(topic string, size int) string {
	return fmt.Sprintf(`{"type":"publish","topic":%q,"data":%q}`, topic, strings.Repeat("x", size))
}

func numbered(prefix string, count int) (names []string) {
	for i := range count {
		names = append(names, fmt.Sprint(prefix, i))
	}
	return names
}

func expectAll(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("got %.300s; want %s in it", text, part)
		}
	}
}

// expectRefusal checks that a response is the refusal at a user's share of a pool.
func expectRefusal(t *testing.T, r gt.Response, pool string) {
	t.Helper()
	if r.Status != http.StatusTooManyRequests {
		t.Fatalf("got %d %.200s; want 429", r.Status, r.Body)
	}
	expectAll(t, r.Body, pool, shareFlag)
}

// untilRefused makes requests until one fails, and returns how many did not, and that one.
func untilRefused(t *testing.T, most int, request func(i int) gt.Response) (int, gt.Response) {
	t.Helper()
	for i := range most {
		if r := request(i); r.Status >= http.StatusBadRequest {
			return i, r
		}
	}
	t.Fatalf("all %d requests were accepted", most)
	return 0, gt.Response{}
}

// awaitNoAccounts waits until every count has been given back.
func (n node) awaitNoAccounts() {
	n.t.Helper()
	n.AwaitMetric("signalbox_users", 0)
}
