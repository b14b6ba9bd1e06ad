package login

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func TestMain(m *testing.M) { gt.Main(m) }

const (
	secret = "a secret that only these tests know"
	site   = "https://app.example"
	// everything is the claims that grant all topics and paths.
	everything = `"signalbox":{"subscribe":["*"],"publish":["*"]},` + wholeDocument
	// wholeDocument is the claim that grants all paths.
	wholeDocument = `"icepeak":{"version":1,"whitelist":[{"prefix":[],"modes":["read","write"]}]}`
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func withSecret(c *gateway.Config)  { c.Auth.Enabled, c.Auth.Secret = true, secret }
func withOrigins(c *gateway.Config) { c.AllowOrigins = []string{site} }

// patient keeps a busy machine from missing Icepeak's deadline or the back end's.
func patient(c *gateway.Config) {
	c.Icepeak.FirstSubscriptionDeadline, c.Auth.Timeout = gt.Patience, gt.Patience
}

// mint signs the given members of a JSON object.
func mint(method jwt.SigningMethod, key any, keyID, members string) string {
	var claims jwt.MapClaims
	if err := json.Unmarshal([]byte("{"+members+"}"), &claims); err != nil {
		panic(err)
	}
	token := jwt.NewWithClaims(method, claims)
	if keyID != "" {
		token.Header["kid"] = keyID
	}
	return must(token.SignedString(key))
}

func signed(members string) string { return mint(jwt.SigningMethodHS256, []byte(secret), "", members) }

// tokenOf grants a user everything. It is issued at the given time, or without "iat" for the zero time.
func tokenOf(user string, issued time.Time) credentials {
	members := fmt.Sprintf(`"sub":%q,%s`, user, everything)
	if !issued.IsZero() {
		members += fmt.Sprintf(`,"iat":%.3f`, float64(issued.UnixMilli())/1000)
	}
	return credentials{token: signed(members)}
}

// deployment is one node, or several on one NATS. They run in the test's process, or else each in its own.
type deployment struct {
	t         *testing.T
	nodes     []*gt.Node
	processes []*gt.Process
	nats      *natstest.NATS // of several processes
	turn      int
}

// eachSize runs test, in parallel with others, for a single node and for a cluster.
func eachSize(t *testing.T, test func(t *testing.T, size int)) {
	t.Parallel()
	for _, size := range []int{1, 3} {
		t.Run(fmt.Sprintf("nodes=%d", size), func(t *testing.T) {
			t.Parallel()
			test(t, size)
		})
	}
}

// onOneAndThree is eachSize for nodes in the test's process. The test starts them, so that it can set up its
// servers first.
func onOneAndThree(t *testing.T, test func(t *testing.T, start func(...gt.Option) *deployment)) {
	eachSize(t, func(t *testing.T, size int) {
		test(t, func(options ...gt.Option) *deployment { return deploy(t, size, options...) })
	})
}

func deploy(t *testing.T, size int, options ...gt.Option) *deployment {
	d := &deployment{t: t}
	options = append([]gt.Option{patient}, options...)
	if size > 1 {
		options = append(options, gt.OnNATS(natstest.Single(t).URL()))
	}
	for range size {
		d.nodes = append(d.nodes, gt.Start(t, options...))
	}
	d.awaitCluster()
	return d
}

// spawn is deploy for tests that need signals or an environment.
func spawn(t *testing.T, size int, env []string, flags ...string) *deployment {
	d := &deployment{t: t}
	if size > 1 {
		d.nats = natstest.Single(t)
		flags = append(flags, "--nats-url", d.nats.URL())
	}
	for range size {
		command := exec.Command(gt.Binary(t), gt.ServeArgs(filepath.Join(t.TempDir(), "data"), flags...)...)
		command.Env = env
		d.processes = append(d.processes, gt.SpawnCommand(t, command))
	}
	d.awaitCluster()
	return d
}

// respawn starts process i again, after it has ended.
func (d *deployment) respawn(i int) {
	ended := d.processes[i].Cmd
	command := exec.Command(ended.Path, ended.Args[1:]...)
	command.Env = ended.Env
	d.processes[i] = gt.SpawnCommand(d.t, command)
}

func (d *deployment) targets() (all []*gt.Target) {
	for _, node := range d.nodes {
		all = append(all, node.Target)
	}
	for _, process := range d.processes {
		all = append(all, process.Target)
	}
	return all
}

// awaitCluster waits until each node knows all the others.
func (d *deployment) awaitCluster() {
	if all := d.targets(); len(all) > 1 {
		for _, g := range all {
			g.AwaitMetric("signalbox_cluster_nodes", float64(len(all)))
		}
	}
}

// next returns each node in turn, as a balancer would.
func (d *deployment) next() *gt.Target {
	d.turn++
	all := d.targets()
	return all[d.turn%len(all)]
}

// metric sums a series over the nodes.
func (d *deployment) metric(series string) (sum float64) {
	for _, g := range d.targets() {
		sum += g.Metric(series)
	}
	return sum
}

// api calls the next node's admin listener, and returns the body of an answer with the given status.
func (d *deployment) api(request, body string, status int) string {
	d.t.Helper()
	return callAPI(d.t, d.next(), request, body, status)
}

func callAPI(t *testing.T, g *gt.Target, request, body string, status int) string {
	t.Helper()
	method, path, _ := strings.Cut(request, " ")
	r := g.Admin(method, path, body)
	if r.Status != status {
		t.Fatalf("%s %s: got %d %s, want %d", request, body, r.Status, r.Body, status)
	}
	return r.Body
}

// expectEverywhere checks the status that each node gives a client.
func (d *deployment) expectEverywhere(what string, c credentials, want int) {
	d.t.Helper()
	for i, g := range d.targets() {
		if r := c.try(g); r.Status != want {
			d.t.Errorf("%s, on node %d: got %d %s, want %d", what, i, r.Status, r.Body, want)
		}
	}
}

// awaitEverywhere waits until each node gives a client that status.
func (d *deployment) awaitEverywhere(what string, c credentials, want int) {
	d.t.Helper()
	for _, g := range d.targets() {
		gt.Eventually(d.t, what, func() bool { return c.try(g).Status == want })
	}
}

// expectEveryProtocol checks the outcome of a subscription in each protocol.
func (d *deployment) expectEveryProtocol(what string, c credentials, want int) {
	d.t.Helper()
	for _, p := range protocols {
		client, status := p.open(d.t, d.next(), c, "a")
		if status != want && (want == http.StatusOK || want == http.StatusServiceUnavailable || status != refused) {
			d.t.Errorf("%s, in %s: got %d, want %d", what, p.name, status, want)
		}
		if client != nil {
			client.close()
		}
	}
}

// server is an HTTP server whose behaviour a test can change.
type server struct {
	*httptest.Server
	calls   atomic.Int64
	handler atomic.Pointer[http.HandlerFunc]
}

func serve(t *testing.T, handler http.HandlerFunc) *server {
	s := new(server)
	s.behave(handler)
	s.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		handler := *s.handler.Load() // first, so that a counted call is one whose behaviour is settled
		s.calls.Add(1)
		handler(w, r)
	}))
	t.Cleanup(func() {
		s.CloseClientConnections()
		s.Close()
	})
	return s
}

func (s *server) behave(handler http.HandlerFunc) { s.handler.Store(&handler) }

func answer(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		_, _ = w.Write([]byte(body))
	}
}

// after answers as handler does, once release is closed.
func after(release <-chan struct{}, handler http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-release:
			handler(w, r)
		case <-r.Context().Done():
		}
	}
}

// raw writes bytes in place of a response, and hangs up.
func raw(text string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			_, _ = conn.Write([]byte(text))
			_ = conn.Close()
		}
	}
}

// faults are the ways in which a server gives no usable answer. A redirect leads to elsewhere.
func faults(elsewhere string) map[string]http.HandlerFunc {
	return map[string]http.HandlerFunc{
		"500":              answer(500, `{}`),
		"404":              answer(404, `{}`),
		"a redirect":       http.RedirectHandler(elsewhere, http.StatusTemporaryRedirect).ServeHTTP,
		"a hang-up":        raw(""),
		"no HTTP":          raw("SSH-2.0-OpenSSH\r\n\r\n"),
		"a body cut short": raw("HTTP/1.1 500 Oops\r\nContent-Length: 100\r\n\r\n{}"),
	}
}

// nonsense is answers with status 200 that are no JSON object.
var nonsense = map[string]http.HandlerFunc{
	"an empty body":   answer(200, ""),
	"a page":          answer(200, "<html>Please log in</html>"),
	"null":            answer(200, "null"),
	"an array":        answer(200, "[]"),
	"2 MiB":           answer(200, `{"a":"`+strings.Repeat("x", 2<<20)+`"}`),
	"a 200 cut short": raw("HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\n{}"),
}
