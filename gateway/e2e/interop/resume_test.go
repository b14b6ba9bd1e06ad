//go:build soak

package interop

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/codec/claim"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/clustertest"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

const (
	numberedMessages = 10_000
	partitions       = 3
	numbersSecret    = "a secret that is long enough for HS256"
	tokenLife        = 4 * time.Second
)

var numberClients = []string{"centrifuge", "centrifuge-go", "EventSource"}

func TestStockClientsMissNothingThroughEveryFault(t *testing.T) {
	c := clustertest.Start(t, clustertest.Options{Flags: []string{
		"--proxy-protocol=127.0.0.0/8", "--enable-jwt-auth", "--jwt-secret=" + numbersSecret, "--drain-timeout=4s",
		"--history=numbers", fmt.Sprint("--history-size=", numberedMessages), fmt.Sprint("--history-partitions=", partitions),
	}})
	link := relay.New(t, c.Balance().Addr)
	back := startNumbersBackEnd(t)
	startNumberClients(t, link.Addr, back)
	back.await("every client has subscribed", func(r *received) bool { return r.Subscribes > 0 })

	publisher := &numberPublisher{t: t}
	for _, node := range c.Nodes {
		publisher.admins = append(publisher.admins, node.Admins[0])
	}
	faults := []struct {
		name        string
		inject      func()
		disconnects bool // every client; otherwise none
	}{
		{"the clients' links drop for longer than a token lasts", func() {
			link.Cut()
			time.Sleep(tokenLife + time.Second)
			link.Heal()
		}, true},
		{"each node's links to NATS drop", func() {
			for i := range clustertest.Size {
				c.Links(i).Cut()
				time.Sleep(time.Second)
				c.Links(i).Heal()
				c.AwaitHealthy()
			}
		}, false},
		{"a rolling restart", func() {
			for i, node := range c.Nodes {
				node.Terminate()
				c.Restart(i)
				c.AwaitHealthy()
			}
		}, true},
		{"the NATS server that leads the history is killed", func() {
			leader := c.NATS.Leader(fmt.Sprint("signalbox_history", history.PartitionOf([]byte("numbers"), partitions)))
			c.NATS.Kill(leader)
			publisher.awaitProgress()
			c.NATS.Restart(leader)
			c.AwaitHealthy()
		}, false},
		{"each node is killed", func() {
			for i := range clustertest.Size {
				c.Nodes[i].Kill()
				publisher.awaitProgress()
				c.Restart(i)
			}
		}, true},
	}
	for i, fault := range faults {
		before, last := back.totals(), (i+1)*numberedMessages/len(faults)
		publisher.publishDuring(last, fault.inject)
		back.await(fault.name, func(r *received) bool { return r.count >= last })
		for name, after := range back.totals() {
			again, expiries := after.Subscribes-before[name].Subscribes, after.Expiries-before[name].Expiries
			if fault.disconnects && again == 0 || !fault.disconnects && again > expiries {
				t.Errorf("%s: %s subscribed %d more times", fault.name, name, again)
			}
		}
	}
	for name, r := range back.totals() {
		t.Logf("%s: %d messages, %d subscribes, %d tokens, %d renewed too late", name, r.count, r.Subscribes, r.Tokens, r.Expiries)
		if r.count != numberedMessages || name != "EventSource" && r.Tokens <= r.Subscribes {
			t.Errorf("%s got %d messages, and %d tokens for %d connections", name, r.count, r.Tokens, r.Subscribes)
		}
	}
}

// numberPublisher is a back end that retries each call, on the next node, with the same key.
type numberPublisher struct {
	t      *testing.T
	admins []string
	sent   atomic.Int64
}

// publishDuring publishes up to number last: steadily while during runs, and then the rest at once.
func (p *numberPublisher) publishDuring(last int, during func()) {
	over := make(chan struct{})
	var publishing sync.WaitGroup
	publishing.Go(func() {
		for left := last - int(p.sent.Load()); left > 0 && !p.t.Failed(); left = last - int(p.sent.Load()) {
			select {
			case <-over:
				p.publish(min(left, 100))
			case <-time.After(10 * time.Second / time.Duration(left)): // ever slower, so that some are always left
				p.publish(1)
			}
		}
	})
	defer publishing.Wait()
	defer close(over)
	p.awaitProgress()
	during()
}

func (p *numberPublisher) awaitProgress() {
	from := p.sent.Load()
	gt.Eventually(p.t, "publishing goes on", func() bool { return p.sent.Load() > from+10 || p.t.Failed() })
}

func (p *numberPublisher) publish(count int) {
	first := int(p.sent.Load()) + 1
	items := make([]string, count)
	for i := range items {
		items[i] = fmt.Sprintf(`{"topic":"numbers","data":%d}`, first+i)
	}
	for attempt, start := first, time.Now(); ; attempt++ {
		url := "http://" + p.admins[attempt%len(p.admins)] + "/api/publish"
		response, err := gt.TryDo(http.MethodPost, url, "["+strings.Join(items, ",")+"]", "Idempotency-Key", fmt.Sprint(first))
		switch {
		case err == nil && response.Status == http.StatusOK:
			p.sent.Add(int64(count))
			return
		case err == nil && response.Status != http.StatusServiceUnavailable || time.Since(start) > 2*gt.Patience:
			p.t.Errorf("publishing %d got %+v, %v", first, response, err)
			return
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// received is one client's reports, added up.
type received struct {
	Subscribes, Tokens int
	// Expiries counts the connections that ended because a busy machine renewed their token too late.
	Expiries int
	count    int
}

// numbersBackEnd mints the clients' tokens and checks their reports.
type numbersBackEnd struct {
	*httptest.Server
	t *testing.T

	mu      sync.Mutex
	clients map[string]*received
	over    bool
}

func startNumbersBackEnd(t *testing.T) *numbersBackEnd {
	b := &numbersBackEnd{t: t, clients: map[string]*received{}}
	for _, name := range numberClients {
		b.clients[name] = new(received)
	}
	routes := http.NewServeMux()
	routes.HandleFunc("GET /", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<!doctype html><title>Numbers</title>") })
	routes.HandleFunc("GET /token", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, numbersToken(tokenLife)) })
	routes.HandleFunc("POST /report/{client}", b.report)
	b.Server = httptest.NewServer(routes)
	t.Cleanup(b.Close)
	return b
}

func numbersToken(life time.Duration) string {
	token, _ := jwt.NewWithClaims(jwt.SigningMethodHS256, claim.Set{ // signing with a secret cannot fail
		RegisteredClaims: jwt.RegisteredClaims{Subject: "reader", ExpiresAt: jwt.NewNumericDate(time.Now().Add(life))},
		Signalbox:        &claim.Signalbox{Subscribe: []string{"numbers"}},
	}).SignedString([]byte(numbersSecret))
	return token
}

func (b *numbersBackEnd) report(w http.ResponseWriter, r *http.Request) {
	var report struct {
		received
		Numbers []int
		Faults  []string
	}
	err := json.NewDecoder(r.Body).Decode(&report)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.over {
		w.WriteHeader(http.StatusGone)
		return
	}
	name := r.PathValue("client")
	if err != nil || len(report.Faults) > 0 {
		b.t.Errorf("%s reports %q, %v", name, report.Faults, err)
	}
	total := b.clients[name]
	total.Subscribes += report.Subscribes
	total.Expiries += report.Expiries
	total.Tokens += report.Tokens
	for _, number := range report.Numbers {
		if number != total.count+1 {
			b.t.Errorf("%s got %d after %d", name, number, total.count)
		}
		total.count = number
	}
}

func (b *numbersBackEnd) totals() map[string]received {
	b.mu.Lock()
	defer b.mu.Unlock()
	totals := map[string]received{}
	for name, r := range b.clients {
		totals[name] = *r
	}
	return totals
}

// await waits until holds is true of every client.
func (b *numbersBackEnd) await(what string, holds func(*received) bool) {
	b.t.Helper()
	for name := range b.totals() {
		gt.Eventually(b.t, what+": "+name, func() bool { return holds(new(b.totals()[name])) })
	}
}

// startNumberClients runs centrifuge-go, and a page with the two other clients, until the test ends.
func startNumberClients(t *testing.T, addr string, back *numbersBackEnd) {
	needChatPackages(t)
	program := filepath.Join(t.TempDir(), "goclient")
	if out, err := exec.Command("go", "build", "-C", "goclient", "-o", program, ".").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	arguments, _ := json.Marshal(map[string]string{
		"chromium": gt.Tool(t, "chromium"), "gateway": "http://" + addr, "backEnd": back.URL, "token": numbersToken(time.Hour),
	})
	for _, cmd := range []*exec.Cmd{
		exec.Command(program, "ws://"+addr+"/connection/websocket", back.URL),
		exec.Command("node", "scenarios/play.js", "resume", "numbers", string(arguments)),
	} {
		var output bytes.Buffer
		cmd.Stdout, cmd.Stderr = &output, &output
		if err := cmd.Start(); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() {
			back.mu.Lock()
			back.over = true
			back.mu.Unlock()
			_ = cmd.Process.Signal(syscall.SIGINT) // so that it closes the browser
			_ = cmd.Wait()
			if t.Failed() {
				t.Logf("%s printed:\n%s", cmd.Args[0], &output)
			}
		})
	}
}
