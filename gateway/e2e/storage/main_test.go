package storage

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func TestMain(m *testing.M) { gt.Main(m) }

var current, oldest, unsupported = natstest.Current, natstest.Oldest, natstest.Unsupported

// server is one nats-server process whose configuration, version and files a test can change.
type server struct {
	t         testing.TB
	dir, addr string
	version   *natstest.Version
	cmd       *exec.Cmd
}

// startNATS runs a server. jetStream goes into its jetstream block.
func startNATS(t testing.TB, version *natstest.Version, jetStream, config string) *server {
	s := &server{t: t, dir: t.TempDir(), addr: natstest.FreeAddrs(t, 1)[0], version: version}
	s.configure(jetStream, config)
	s.start()
	t.Cleanup(s.kill)
	return s
}

func (s *server) url() string      { return "nats://" + s.addr }
func (s *server) storeDir() string { return filepath.Join(s.dir, "store") }

func (s *server) configure(jetStream, config string) {
	config = fmt.Sprintf("listen: %q\njetstream {\nstore_dir: %q\n%s\n}\n%s\n", s.addr, s.storeDir(), jetStream, config)
	must(s.t, os.WriteFile(filepath.Join(s.dir, "conf"), []byte(config), 0o600))
}

func (s *server) start() {
	_ = os.Remove(filepath.Join(s.dir, "log")) // absent at the first start
	s.cmd = exec.Command(s.version.Binary(s.t), "-c", filepath.Join(s.dir, "conf"), "--log", filepath.Join(s.dir, "log"))
	must(s.t, s.cmd.Start())
	s.awaitLog("Server is ready", 1)
}

func (s *server) logged(text string) int {
	log, _ := os.ReadFile(filepath.Join(s.dir, "log")) // absent until the server has started
	return strings.Count(string(log), text)
}

func (s *server) awaitLog(text string, count int) {
	s.t.Helper()
	gt.Eventually(s.t, "NATS logs "+text, func() bool { return s.logged(text) >= count })
}

func (s *server) kill() {
	_ = s.cmd.Process.Kill()
	_ = s.cmd.Wait()
}

func (s *server) reload(config string) {
	const done = "Reloaded server configuration"
	before := s.logged(done)
	s.configure("", config)
	must(s.t, s.cmd.Process.Signal(syscall.SIGHUP))
	s.awaitLog(done, before+1)
}

// operator returns a client that does what an operator's tool would.
func operator(t testing.TB, url string) jetstream.JetStream {
	conn, err := nats.Connect(url, nats.Timeout(gt.Patience))
	must(t, err)
	t.Cleanup(conn.Close)
	js, err := jetstream.New(conn, jetstream.WithDefaultTimeout(gt.Patience))
	must(t, err)
	return js
}

func stream(t testing.TB, js jetstream.JetStream, kind string) jetstream.Stream {
	t.Helper()
	st, err := js.Stream(t.Context(), "signalbox_"+kind)
	must(t, err)
	return st
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func contains(t testing.TB, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Fatalf("want %q in: %s", want, text[max(0, len(text)-2000):])
		}
	}
}

// startError returns why a gateway does not start.
func startError(t *testing.T, options ...gt.Option) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), gt.Patience)
	defer cancel()
	err := gt.New(t, options...).Run(ctx)
	if err == nil {
		t.Fatal("the gateway started")
	}
	return err.Error()
}

func inDir(dir string) gt.Option { return func(c *gateway.Config) { c.DataDir = dir } }

// noise returns text that does not compress.
func noise(size int) string {
	raw := make([]byte, size/2)
	rand.Read(raw)
	return fmt.Sprintf("%x", raw)
}

func expect(t testing.TB, r gt.Response, status int, texts ...string) {
	t.Helper()
	if r.Status != status {
		t.Fatalf("status %d, want %d: %.300s", r.Status, status, r.Body)
	}
	contains(t, r.Body, texts...)
}

func put(t testing.TB, g *gt.Target, key, text string) {
	t.Helper()
	expect(t, tryPut(g, key, text), http.StatusAccepted)
}

func tryPut(g *gt.Target, key, text string) gt.Response {
	return g.Do(http.MethodPut, "/icepeak/"+key, `"`+text+`"`)
}

func get(g *gt.Target, key string) gt.Response { return g.Do(http.MethodGet, "/icepeak/"+key, "") }

// awaitReadiness waits for a status of /readyz whose body has the text.
func awaitReadiness(t testing.TB, g *gt.Target, status int, text string) {
	t.Helper()
	gt.Eventually(t, fmt.Sprintf("/readyz is %d with %q", status, text), func() bool {
		r := g.Admin(http.MethodGet, "/readyz", "")
		return r.Status == status && strings.Contains(r.Body, text)
	})
}

const accepted = `{"type":"response","response":{"status":true}}`

func message(queue string, nonce int, content string) string {
	return fmt.Sprintf(`{"queueId":%q,"nonce":%d,"signature":"s","content":"%s","contentIV":"v"}`, queue, nonce, content)
}

// trySend returns the response to a send.
func trySend(s *gt.Socket, queue string, nonce int, content string) string {
	s.Send(`{"type":"send","message":%s}`, message(queue, nonce, content))
	return s.Read()
}

func send(t testing.TB, s *gt.Socket, queue string, nonce int, content string) {
	t.Helper()
	gt.EqualJSON(t, trySend(s, queue, nonce, content), accepted)
}

// follow subscribes to a queue that holds exactly the given contents.
func follow(g *gt.Target, queue string, contents ...string) *gt.Socket {
	s := g.Dial("/seed")
	s.Send(`{"type":"subscribe","queueId":%q,"nonce":0}`, queue)
	s.Expect(accepted)
	for nonce, content := range contents {
		expectMessage(s, queue, nonce, content)
	}
	expectEvent(s, "wait", queue)
	return s
}

func expectMessage(s *gt.Socket, queue string, nonce int, content string) {
	s.Expect(`{"type":"event","event":{"type":"new","message":%s}}`, message(queue, nonce, content))
}

func expectEvent(s *gt.Socket, kind, queue string) {
	s.Expect(`{"type":"event","event":{"type":%q,"queueId":%q}}`, kind, queue)
}
