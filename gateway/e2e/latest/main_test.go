package latest

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestMain(m *testing.M) { gt.Main(m) }

func prices(c *gateway.Config) {
	c.Topics = []gateway.TopicRule{{Match: "px.*", Latest: new(true), Wildcards: new(true)}}
	c.Fsync, c.PingInterval = "interval", -1
}

func delayed(delay time.Duration) gt.Option {
	return func(c *gateway.Config) { c.Topics[0].BatchDelay = &delay }
}

// value is the nth publication on a topic. Its payload names both, so that it looks the same in every envelope.
type value struct {
	topic string
	n     int
}

var valuePattern = regexp.MustCompile(`<([^#<>]+)#(\d+)>`)

func (v value) String() string { return fmt.Sprintf("<%s#%d>", v.topic, v.n) }

func valuesIn(text string) (values []value) {
	for _, match := range valuePattern.FindAllStringSubmatch(text, -1) {
		n, _ := strconv.Atoi(match[2])
		values = append(values, value{match[1], n})
	}
	return values
}

// series returns the values from first to last of each topic, in turns.
func series(first, last int, topics ...string) (values []value) {
	for n := first; n <= last; n++ {
		for _, topic := range topics {
			values = append(values, value{topic, n})
		}
	}
	return values
}

func numbered(prefix string, count int) (topics []string) {
	for i := range count {
		topics = append(topics, prefix+strconv.Itoa(i))
	}
	return topics
}

func publish(t testing.TB, g *gt.Target, values ...value) {
	t.Helper()
	publishPadded(t, g, func() string { return "" }, values)
}

// publishPadded returns when the values are stored.
func publishPadded(t testing.TB, g *gt.Target, padding func() string, values []value) {
	t.Helper()
	for len(values) > 0 {
		items := make([]string, min(len(values), 500))
		for i := range items {
			items[i] = fmt.Sprintf(`{"topic":%q,"data":"%s%s"}`, values[i].topic, values[i], padding())
		}
		values = values[len(items):]
		if r := g.Admin(http.MethodPost, "/api/publish", "["+strings.Join(items, ",")+"]"); r.Status != http.StatusOK {
			t.Fatalf("publishing: %d %s", r.Status, r.Body)
		}
	}
}

// subscriber reads values only when asked to.
type subscriber struct {
	t      testing.TB
	read   func() string
	unread []value
	newest map[string]int // by topic
}

// next fails if a value is not newer than the last of its topic.
func (s *subscriber) next() value {
	s.t.Helper()
	for len(s.unread) == 0 {
		s.unread = valuesIn(s.read())
	}
	v := s.unread[0]
	s.unread = s.unread[1:]
	if v.n <= s.newest[v.topic] {
		s.t.Fatalf("%s came after number %d", v, s.newest[v.topic])
	}
	s.newest[v.topic] = v.n
	return v
}

func (s *subscriber) expect(values ...value) {
	s.t.Helper()
	for _, want := range values {
		if got := s.next(); got != want {
			s.t.Fatalf("got %s, want %s", got, want)
		}
	}
}

// until reads until each of topics has reached n, and counts the values.
func (s *subscriber) until(n int, topics ...string) (count int) {
	s.t.Helper()
	for _, topic := range topics {
		for ; s.newest[topic] < n; count++ {
			s.next()
		}
	}
	return count
}

// link is how a client reaches a gateway.
type link struct {
	t        testing.TB
	node     *gt.Node
	addr     string      // in place of the node's
	narrow   bool        // the client's kernel holds little
	tls      *tls.Config // nil for none
	compress bool
}

func (l link) client() *http.Client {
	var dialer net.Dialer
	if l.narrow {
		dialer.Control = func(_, _ string, raw syscall.RawConn) (err error) {
			return errors.Join(raw.Control(func(fd uintptr) {
				err = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, 8<<10)
			}), err)
		}
	}
	return &http.Client{Transport: &http.Transport{
		DialContext: dialer.DialContext, TLSClientConfig: l.tls, DisableKeepAlives: true, DisableCompression: !l.compress,
	}}
}

func (l link) url(path string) string {
	if l.tls != nil {
		return "https://" + cmp.Or(l.addr, l.node.Addr) + path
	}
	return "http://" + cmp.Or(l.addr, l.node.Addr) + path
}

func (l link) socket(path string) *gt.Socket {
	l.t.Helper()
	options := &websocket.DialOptions{HTTPClient: l.client()}
	if l.compress {
		options.CompressionMode = websocket.CompressionNoContextTakeover
	}
	return gt.DialURL(l.t, l.url(path), options)
}

// stream returns a function that reads a response's next event, as it is on the wire.
func (l link) stream(url string) func() string {
	l.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 2*gt.Patience)
	l.t.Cleanup(cancel)
	request, _ := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	request.Header.Set("Accept", "text/event-stream")
	response, err := l.client().Do(request) //nolint:bodyclose // cancel does
	if err != nil || response.StatusCode != http.StatusOK {
		l.t.Fatalf("GET %s: %+v, %v", url, response, err)
	}
	body := bufio.NewReader(response.Body)
	return func() (event string) {
		for !strings.HasSuffix(event, "\n\n") {
			line, err := body.ReadString('\n')
			event += line
			if err != nil || strings.HasPrefix(line, "event: gap") || strings.HasPrefix(line, "event: error") {
				l.t.Fatalf("got %.200q, %v", event, err)
			}
		}
		return event
	}
}

func (l link) centrifuge() *gt.Socket {
	l.t.Helper()
	s := l.socket("/connection/websocket")
	s.Send(`{"id":1,"connect":{}}`)
	s.Read()
	return s
}

func signalSubscribe(topics []string) string {
	list, _ := json.Marshal(topics)
	return `{"type":"subscribe","topics":` + string(list) + `}`
}

var pollers atomic.Int64

func (l link) poller(topics []string) gt.Poller {
	l.t.Helper()
	p := gt.Poller{Target: l.node.For(l.t), ID: fmt.Sprint(pollers.Add(1))}
	if l.tls == nil {
		p.Post(signalSubscribe(topics))
		return p
	}
	response, err := l.client().PostForm(l.url("/signal"), url.Values{"subscriber_id": {p.ID}, "message": {signalSubscribe(topics)}})
	if err != nil {
		l.t.Fatal(err)
	}
	_ = response.Body.Close()
	return p
}

// protocol subscribes to topics, or to patterns if they have a star.
type protocol struct {
	name           string
	held, patterns bool // it has a lasting connection on the public listener; it takes patterns
	open           func(l link, names []string) (read func() string)
}

func query(names []string) (query string) {
	for _, name := range names {
		if strings.Contains(name, "*") {
			query += "&pattern=" + name
		} else {
			query += "&topic=" + name
		}
	}
	return "?" + query[1:]
}

var protocols = []protocol{
	{"centrifuge", true, true, func(l link, names []string) func() string {
		s := l.centrifuge()
		for i, name := range names {
			s.Send(`{"id":%d,"subscribe":{"channel":%q}}`, i+2, name)
		}
		return s.Read
	}},
	{"events", true, true, func(l link, names []string) func() string { return l.stream(l.url("/events" + query(names))) }},
	{"api events", false, true, func(l link, names []string) func() string {
		return l.stream("http://" + l.node.Admins[0] + "/api/events" + query(names))
	}},
	{"signal", true, false, func(l link, names []string) func() string {
		s := l.socket("/signal")
		s.Send(signalSubscribe(names))
		return s.Read
	}},
	{"peers", true, false, func(l link, names []string) func() string {
		s := l.socket("/peers")
		for _, name := range names {
			s.Send(`{"type":2,"topic":%q}`, name)
		}
		return s.Read
	}},
	{"signal stream", true, false, func(l link, names []string) func() string { return l.stream(l.url(l.poller(names).Path())) }},
	{"long poll", false, false, func(l link, names []string) func() string {
		p := l.poller(names)
		return func() string {
			events := p.Poll("&wait=30")
			if len(events) != 1 || events[0].Name != "message" {
				l.t.Fatalf("a poll got %.200v", events)
			}
			return events[0].Data
		}
	}},
	{"callback", false, true, func(l link, names []string) func() string {
		ctx, calls := l.t.Context(), make(chan gateway.Message)
		s := l.node.NewSubscriber(ctx)
		for _, name := range names {
			subscribe := s.Subscribe
			if strings.Contains(name, "*") {
				subscribe = s.SubscribePattern
			}
			err := subscribe(name, func(m gateway.Message) {
				select {
				case calls <- m:
				case <-ctx.Done():
				}
			})
			if err != nil {
				l.t.Fatal(err)
			}
		}
		return func() string {
			select {
			case m := <-calls:
				if !m.Missed {
					return string(m.Data)
				}
			case <-time.After(gt.Patience):
			}
			l.t.Fatal("the callback missed something, or was not called")
			return ""
		}
	}},
}

// subscribe returns when the subscriptions are live.
func (p protocol) subscribe(l link, names ...string) *subscriber {
	l.t.Helper()
	g := l.node.For(l.t)
	before := g.Metric("signalbox_subscriptions")
	s := &subscriber{t: l.t, read: p.open(l, names), newest: map[string]int{}}
	g.AwaitMetric("signalbox_subscriptions", before+float64(len(names)))
	return s
}

func all(protocol) bool            { return true }
func held(p protocol) bool         { return p.held }
func takesPattern(p protocol) bool { return p.patterns }

// each runs test for the chosen protocols, each on a gateway of its own.
func each(t *testing.T, chosen func(protocol) bool, test func(*testing.T, protocol, link), options ...gt.Option) {
	t.Helper()
	for _, p := range protocols {
		if chosen(p) {
			t.Run(p.name, func(t *testing.T) {
				test(t, p, link{t: t, node: gt.Start(t, append([]gt.Option{prices}, options...)...)})
			})
		}
	}
}
