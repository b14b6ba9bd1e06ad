//go:build soak

package partitions

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/clustertest"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// clientPause is the time between two messages of a sender, two polls, or two attempts to connect.
const clientPause = 250 * time.Millisecond

// socketDialect is how one WebSocket protocol uses the topic t.
type socketDialect struct {
	path      string
	subscribe []string
	publish   []string // the first takes the data
	confirmed string   // is in the answer to either
}

var socketDialects = map[string]socketDialect{
	"signal": {"/signal",
		[]string{`{"type":"subscribe","topics":["t"]}`, `{"type":"ping"}`},
		[]string{`{"type":"publish","topic":"t","data":%s}`, `{"type":"ping"}`}, `"pong"`},
	"peers": {"/peers",
		[]string{`{"type":2,"topic":"t"}`},
		[]string{`{"type":6,"topic":"t","data":%s}`, `{"type":5,"topic":"t"}`}, `"peers"`},
	"centrifuge": {"/connection/websocket",
		[]string{`{"id":2,"subscribe":{"channel":"t"}}`},
		[]string{`{"id":2,"publish":{"channel":"t","data":%s}}`}, `"id":2`},
}

// startTopicClients runs senders and subscribers of every protocol on every node.
func startTopicClients(t *testing.T, c *clustertest.Cluster) *topicHistory {
	h := &topicHistory{t: t, subscriptions: map[*checkedSubscription]bool{}, delivered: map[string]int{}}
	listening, stopListening := context.WithCancel(context.Background())
	sending, stopSenders := context.WithCancel(listening)
	h.stopSenders = stopSenders
	var subscribers sync.WaitGroup
	t.Cleanup(func() { stopListening(); h.sending.Wait(); subscribers.Wait() })
	repeat := func(ctx context.Context, group *sync.WaitGroup, visit func()) {
		group.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(clientPause) {
				visit()
			}
		})
	}

	var addrs []string
	for _, node := range c.Nodes {
		addrs = append(addrs, node.Addr)
	}
	for i, node := range c.Nodes {
		addr, admin := node.Addr, node.Admins[0]
		for kind, dialect := range socketDialects {
			if node.Do("GET", dialect.path, "").Status == http.StatusNotFound {
				t.Logf("this binary does not serve %s", kind)
				continue
			}
			h.expect(kind)
			repeat(sending, &h.sending, func() { h.sendOnSocket(sending, kind, i, addr) })
			repeat(listening, &subscribers, func() { h.listenOnSocket(listening, kind, addr) })
		}
		h.expect("events")
		repeat(listening, &subscribers, func() { h.listenToEvents(listening, addr) })
		repeat(sending, &h.sending, func() {
			h.sendByRequest(sending, "api", i, func(data string) (gt.Response, error) {
				return gt.TryDo("POST", "http://"+admin+"/api/publish", `{"topic":"t","data":`+data+`}`)
			})
		})
		repeat(sending, &h.sending, func() {
			h.sendByRequest(sending, "polling", i, func(data string) (gt.Response, error) {
				form := url.Values{"subscriber_id": {fmt.Sprint("sender", i)}, "message": {`{"type":"publish","topic":"t","data":` + data + `}`}}
				return gt.TryDo("POST", "http://"+addr+"/signal?"+form.Encode(), "")
			})
		})
		for _, kind := range []string{"poll", "long poll", "stream"} {
			p := gt.Poller{Target: node.Target, ID: fmt.Sprint(kind, i)}
			p.Post(`{"type":"subscribe","topics":["t"]}`)
			h.expect(kind)
			reader := &mailboxReader{sub: h.subscribed(kind), path: p.Path()}
			repeat(listening, &subscribers, func() { reader.read(listening, addrs[rand.IntN(len(addrs))]) })
		}
	}
	return h
}

func (h *topicHistory) expect(kind string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.delivered[kind] += 0
}

// exchange sends messages, and reads until their confirmation or the connection's end.
func (d socketDialect) exchange(ctx context.Context, conn *websocket.Conn, messages []string, each func(line string) (done bool)) bool {
	for _, message := range messages {
		_ = conn.Write(ctx, websocket.MessageText, []byte(message)) // the read fails too
	}
	for done := false; !done; {
		_, text, err := conn.Read(ctx)
		if err != nil {
			return false
		}
		for line := range strings.SplitSeq(string(text), "\n") {
			if line == "{}" { // Centrifuge's ping
				_ = conn.Write(ctx, websocket.MessageText, []byte(line))
			}
			done = each(line) || done
		}
	}
	return true
}

func (d socketDialect) dial(addr string) *websocket.Conn {
	conn, _, err := gt.TryDial("ws://"+addr+d.path, nil)
	if err == nil && d.path == "/connection/websocket" {
		_ = conn.Write(context.Background(), websocket.MessageText, []byte(`{"id":1,"connect":{}}`))
	}
	return conn
}

func (h *topicHistory) sendOnSocket(ctx context.Context, kind string, node int, addr string) {
	d := socketDialects[kind]
	conn := d.dial(addr)
	if conn == nil {
		return
	}
	defer conn.CloseNow()
	for s, ok := h.newSender(kind, node), true; ok; time.Sleep(clientPause) {
		messages, refused := append([]string{fmt.Sprintf(d.publish[0], h.next(s))}, d.publish[1:]...), false
		ok = d.exchange(ctx, conn, messages, func(line string) bool {
			refused = refused || strings.Contains(line, `"error"`)
			return refused || strings.Contains(line, d.confirmed)
		}) && !refused
	}
}

func (h *topicHistory) sendByRequest(ctx context.Context, kind string, node int, post func(data string) (gt.Response, error)) {
	for s := h.newSender(kind, node); ctx.Err() == nil; time.Sleep(clientPause) {
		if r, err := post(h.next(s)); err != nil || r.Status != http.StatusOK {
			return
		}
	}
}

func (h *topicHistory) listenOnSocket(ctx context.Context, kind, addr string) {
	d := socketDialects[kind]
	conn := d.dial(addr)
	if conn == nil {
		return
	}
	defer conn.CloseNow()
	var sub *checkedSubscription
	var early []numbered // came before the confirmation
	d.exchange(ctx, conn, d.subscribe, func(line string) bool {
		var m struct {
			Data *numbered
			Push struct{ Pub struct{ Data *numbered } }
		}
		_ = json.Unmarshal([]byte(line), &m)
		if m.Push.Pub.Data != nil {
			m.Data = m.Push.Pub.Data
		}
		if m.Data != nil {
			early = append(early, *m.Data)
		} else if sub == nil && strings.Contains(line, d.confirmed) {
			sub = h.subscribed(kind)
		}
		for ; sub != nil && len(early) > 0; early = early[1:] {
			sub.got(early[0])
		}
		return false
	})
	if sub != nil {
		sub.end()
	}
}

// eachEvent calls visit for each event in a stream, until that ends.
func eachEvent(body io.Reader, visit func(gt.Event)) {
	lines, block := bufio.NewReader(body), ""
	for line, err := lines.ReadString('\n'); err == nil; line, err = lines.ReadString('\n') {
		block += line
		if line != "\n" {
			continue
		}
		// Without its name, a position is an event that has an id and no publication.
		for _, event := range gt.Events(strings.Replace(block, "event: position\n", "", 1)) {
			visit(event)
		}
		block = ""
	}
}

func (h *topicHistory) listenToEvents(ctx context.Context, addr string) {
	request, _ := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+addr+"/events?topic=t", nil)
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return
	}
	defer response.Body.Close()
	sub := h.subscribed("events")
	defer sub.end()
	eachEvent(response.Body, func(event gt.Event) {
		var m struct{ Data *numbered }
		_ = json.Unmarshal([]byte(event.Data), &m)
		if m.Data != nil {
			sub.got(*m.Data)
		}
	})
}

// mailboxReader is a polling subscriber. Only a stream resumes by Last-Event-ID.
type mailboxReader struct {
	sub          *checkedSubscription
	path, lastID string
}

// read makes one request, and gives up on it after a few seconds.
func (r *mailboxReader) read(ctx context.Context, addr string) {
	dialled, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	conn := dialled.(*net.TCPConn)
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	path, header := r.path, ""
	switch r.sub.kind {
	case "long poll":
		path += "&wait=2"
	case "stream":
		header = "Accept: text/event-stream\r\n"
		if r.lastID != "" {
			header += "Last-Event-ID: " + r.lastID + "\r\n"
		}
	}
	_, _ = fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: x\r\nConnection: close\r\n%s\r\n", path, header)

	// An answer that crosses the client's FIN is still read, so that the race loses nothing.
	// The gateway may or may not count that one as handed over.
	gaveUp := time.AfterFunc(3*time.Second, func() {
		_ = conn.CloseWrite()
		_ = conn.SetReadDeadline(time.Now().Add(time.Second))
	})
	defer gaveUp.Stop()
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return
	}
	defer response.Body.Close()
	eachEvent(response.Body, r.handle)
	if !gaveUp.Stop() && r.sub.kind != "stream" {
		r.sub.told(true)
	}
}

func (r *mailboxReader) handle(event gt.Event) {
	if event.ID != "" {
		r.lastID = event.ID
	}
	text := event.Data
	if event.Name != "error" {
		var batch []struct{ Data numbered }
		_ = json.Unmarshal([]byte(text), &batch) // nothing if the event has only an id
		for _, m := range batch {
			r.sub.got(m.Data)
		}
		return
	}
	if strings.Contains(text, "come twice") {
		r.sub.told(true)
	}
	if strings.Contains(text, "missed") || strings.Contains(text, "lost") || strings.Contains(text, "no longer kept") {
		r.sub.told(false)
	}
}
