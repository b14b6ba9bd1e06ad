package shares

import (
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

const shareRefusals = `signalbox_refusals_total{reason="user_share"}`

// handshake leaves the connection open, whatever the answer.
func (n node) handshake(path string) (*gt.Raw, gt.Response) {
	n.t.Helper()
	conn := n.Raw()
	conn.Send(gt.Handshake(path))
	return conn, conn.Response()
}

func TestOneUserLeavesConnectionsForOthers(t *testing.T) {
	t.Parallel()
	g := start(t, "--max-connections", "100")
	var conns []*gt.Raw
	for i := range 150 {
		conn, r := g.handshake(hog.on([]string{"/signal", "/peers", "/seed", "/icepeak/a"}[i%4]))
		conns = append(conns, conn)
		if i >= 25 {
			expectRefusal(t, r, "--max-connections")
		} else if r.Status != http.StatusSwitchingProtocols {
			t.Fatalf("connection %d: got %+v", i, r)
		}
	}
	g.AwaitMetric(shareRefusals, 125)

	expectRefusal(t, g.Do(http.MethodGet, hog.on("/icepeak/a"), ""), "--max-connections")
	expectAll(t, g.Stream(hog.on("/events?topic=a")).Next().Data, shareFlag)
	reusable := g.Dial("/icepeak/?method=reusable")
	reusable.Send(`{"type":"subscribe","paths":["a"],"token":%q}`, hog)
	expectAll(t, reusable.ExpectClose(1008), shareFlag)
	sdk := g.Dial("/connection/websocket")
	sdk.Send(`{"id":1,"connect":{"token":%q}}`, hog)
	expectAll(t, sdk.ExpectClose(3013), shareFlag)

	other := g.Dial(ann.on("/signal"))
	other.Ping()
	_ = other.Conn.CloseNow()
	for _, conn := range conns {
		_ = conn.Close()
	}
	g.awaitNoAccounts()
	g.Dial(hog.on("/signal")).Ping()
}

func TestConnectionsThatAreSlowOrKeptAliveCountForTheirUser(t *testing.T) {
	t.Parallel()
	g := start(t, "--max-connections", "16")
	get := func(conn *gt.Raw, k token) gt.Response {
		conn.Send("GET " + k.on("/icepeak/") + " HTTP/1.1\r\nHost: localhost\r\n\r\n")
		return conn.Response()
	}
	for range 3 {
		conn := g.Raw()
		conn.Send("PUT " + hog.on("/icepeak/a") + " HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: 9\r\n\r\n")
		if r := conn.Response(); r.Status != http.StatusContinue {
			t.Fatalf("got %+v", r)
		}
	}
	reused := g.Raw()
	for range 10 {
		if r := get(reused, hog); r.Status != http.StatusOK {
			t.Fatalf("got %+v", r)
		}
	}
	expectRefusal(t, get(g.Raw(), hog), "--max-connections")

	get(reused, ann) // as a proxy reuses its connections
	if r := get(g.Raw(), hog); r.Status != http.StatusOK {
		t.Fatalf("got %+v", r)
	}
}

func TestAUserHasAThousandConnectionsUnlessTheFlagSaysOtherwise(t *testing.T) {
	t.Parallel()
	for want, flags := range map[int][]string{1000: nil, 1100: {"--max-user-connections", "1100"}} {
		g := start(t, flags...)
		got, r := untilRefused(t, 1200, func(int) gt.Response {
			_, r := g.handshake(hog.on("/signal"))
			return r
		})
		if got != want || r.Status != http.StatusTooManyRequests {
			t.Fatalf("after %d connections, got %+v; want 429 after %d", got, r, want)
		}
		expectAll(t, r.Body, "(--max-user-connections)")
		g.AwaitMetric(`signalbox_refusals_total{reason="user_connections"}`, 1)
	}
}

func TestAdminsAndClientsWithoutASubjectAreNoUsers(t *testing.T) {
	t.Parallel()
	dir, flags := t.TempDir(), []string{"--max-connections", "40", "--max-polling-subscribers", "40"}
	g := startIn(t, dir, flags...)
	for i := range 15 {
		g.Dial(admin.on("/signal"))
		g.Dial(anonymous.on("/signal"))
		g.mustPost(admin, fmt.Sprint("admin", i), subscribe("a"))
		g.mustPost(anonymous, fmt.Sprint("anonymous", i), subscribe("a"))
	}
	g.Kill()
	startIn(t, dir, flags...).mustPost(hog, "own", subscribe("a")) // the admin's token has the same subject
}

// fillIDs has hog make subscriber ids until it is refused, and returns how many it made.
func (n node) fillIDs(prefix string) int {
	n.t.Helper()
	count, r := untilRefused(n.t, 50, func(i int) gt.Response { return n.post(hog, fmt.Sprint(prefix, i), subscribe("a")) })
	expectRefusal(n.t, r, "--max-polling-subscribers")
	return count
}

func TestOneUserLeavesPollingSubscribersForOthers(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	g := startIn(t, dir, "--max-polling-subscribers", "20")
	if count := g.fillIDs("id"); count != 5 {
		t.Fatalf("one user made %d ids, want 5", count)
	}
	expectAll(t, g.Stream(hog.on("/signal?subscriber_id=stream")).Next().Data, shareFlag)
	g.mustPost(hog, "id0", subscribe("b"))
	g.mustPost(ann, "ann", subscribe("a"))

	// A restart counts the stored ids, and loses none to a smaller share.
	g.Kill()
	g = startIn(t, dir, "--max-polling-subscribers", "8", "--max-total-subscriptions", "8")
	g.AwaitMetric("signalbox_subscriptions", 7)
	if count := g.fillIDs("more"); count != 0 {
		t.Fatalf("the user made %d more ids after a restart", count)
	}
	g.Admin(http.MethodPost, "/api/disconnect", `{"user":"hog"}`)
	g.AwaitMetric("signalbox_users", 1)
	g.mustPost(hog, "again", subscribe("a"))
}

func TestExpiredPollingSubscribersAreGivenBack(t *testing.T) {
	t.Parallel()
	g := start(t, "--max-polling-subscribers", "4", "--polling-expiry", "2s")
	g.fillIDs("id")
	g.mustPost(anonymous, "publisher", publish("a", 100))
	g.awaitNoAccounts()
	g.mustPost(hog, "later", subscribe("a"))
}

func TestPollingSubscribersCountOnTheNodeThatTakesThemOver(t *testing.T) {
	t.Parallel()
	flags := []string{"--nats-url", natstest.Single(t).URL(), "--max-polling-subscribers", "20"}
	leaving, staying := start(t, flags...), start(t, flags...)
	leaving.fillIDs("first")
	staying.fillIDs("second")
	staying.mustPost(hog, "first0", subscribe("b")) // so the nodes know each other
	leaving.Terminate()
	staying.AwaitMetric("signalbox_polling_subscribers", 10)
	if count := staying.fillIDs("third"); count != 0 {
		t.Fatalf("the user made %d more ids", count)
	}
	staying.Admin(http.MethodPost, "/api/disconnect", `{"user":"hog"}`)
	staying.awaitNoAccounts()
}

func TestOneUserLeavesSubscriptionsForOthers(t *testing.T) {
	t.Parallel()
	g := start(t, "--max-total-subscriptions", "40")
	first := g.Dial(hog.on("/signal"))
	first.Send(subscribe(numbered("t", 10)...))
	first.Ping()

	var sockets []*gt.Socket
	ask := func(path string, requests ...string) (reply string) {
		s := g.Dial(path)
		sockets = append(sockets, s)
		for _, request := range requests {
			s.Send(request)
			reply = s.Read()
		}
		return reply
	}
	protocols := func(k token) []string {
		return []string{
			ask(k.on("/signal"), subscribe("a")),
			ask(k.on("/peers"), `{"type":2,"topic":"a"}`),
			ask(k.on("/seed"), `{"type":"subscribe","queueId":"a"}`),
			ask("/icepeak/?method=reusable", fmt.Sprintf(`{"type":"subscribe","paths":["a"],"token":%q}`, k)),
			ask("/connection/websocket", fmt.Sprintf(`{"id":1,"connect":{"token":%q}}`, k), `{"id":2,"subscribe":{"channel":"a"}}`),
		}
	}
	replies := protocols(hog)
	for _, reply := range replies {
		expectAll(t, reply, "--max-total-subscriptions", shareFlag)
	}
	expectAll(t, replies[len(replies)-1], `"temporary":true`)
	expectRefusal(t, g.post(hog, "id", subscribe("a")), "--max-total-subscriptions")
	expectRefusal(t, g.Do(http.MethodGet, hog.on("/icepeak/a"), "", "Upgrade", "websocket", "Connection", "Upgrade",
		"Sec-WebSocket-Key", "AAECAwQFBgcICQoLDA0ODw==", "Sec-WebSocket-Version", "13"), "--max-total-subscriptions")
	expectAll(t, g.Stream(hog.on("/events?topic=a")).Next().Data, shareFlag)
	g.mustPost(ann, "ann", subscribe(numbered("t", 10)...))

	// Seed's and Icepeak's subscriptions count too, and unsubscribing gives back.
	first.Send(`{"type":"unsubscribe","topics":["t0","t1"]}`)
	first.Ping()
	expectAll(t, ask(hog.on("/seed"), `{"type":"subscribe","queueId":"a"}`), `"status":true`)
	ask(hog.on("/icepeak/a"))
	sockets[len(sockets)-1].Expect("null")
	expectAll(t, ask(hog.on("/signal"), subscribe("a")), shareFlag)

	for _, s := range append(sockets, first) {
		_ = s.Conn.CloseNow()
	}
	g.Admin(http.MethodPost, "/api/disconnect", `{"user":"hog"}`)
	g.AwaitMetric("signalbox_users", 1)
}

func TestOneUsersMailboxesPushOutNobodyElsesMessages(t *testing.T) {
	t.Parallel()
	g := start(t, "--max-total-pending-bytes", "2MiB")
	publisher := g.Dial(admin.on("/signal"))
	g.mustPost(ann, "ann", subscribe("ann"))
	for range 8 {
		publisher.Send(publish("ann", 50_000))
	}
	for _, id := range numbered("hog", 20) {
		g.mustPost(hog, id, subscribe(id))
		for range 8 {
			publisher.Send(publish(id, 50_000))
		}
	}
	publisher.Ping()
	gt.Eventually(t, "the mailboxes have been trimmed", func() bool { return g.Metric("signalbox_mailbox_bytes") <= 2<<20 })
	body := g.Do(http.MethodGet, ann.on("/signal?subscriber_id=ann"), "").Body
	if count := strings.Count(body, `"topic":"ann"`); count != 8 {
		t.Fatalf("got %d of 8 messages: %.200s", count, body)
	}
	expectAll(t, g.Do(http.MethodGet, hog.on("/signal?subscriber_id=hog19"), "").Body, "messages were lost", shareFlag)
}

func TestOneUsersUploadsPushOutNobodyElses(t *testing.T) {
	t.Parallel()
	g := start(t, "--max-total-pending-bytes", "2MiB")
	begin := func(k token, size int) *gt.Raw {
		conn := g.Raw()
		head := fmt.Sprintf("PUT %s HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n", k.on("/icepeak/a"), size+2)
		_, _ = io.WriteString(conn, head+`"`+strings.Repeat("x", size)) // it may be refused meanwhile
		return conn
	}
	upload := begin(ann, 700_000) // one upload alone may be larger than the share
	var answers sync.WaitGroup
	refusals := make(chan string, 40)
	conns := make([]*gt.Raw, cap(refusals))
	for i := range conns {
		conns[i] = begin(hog, 100_000)
		answers.Go(func() {
			answer, _ := io.ReadAll(conns[i])
			refusals <- string(answer)
		})
	}
	for range 30 {
		expectAll(t, <-refusals, "429", shareFlag)
	}
	upload.Send(`"`)
	if r := upload.Response(); r.Status != http.StatusAccepted {
		t.Fatalf("got %+v", r)
	}
	for _, conn := range conns {
		_ = conn.Close()
	}
	answers.Wait()
	g.AwaitMetric("signalbox_users", 1) // ann has added to the document
}

func TestOneUsersSlowReadersAreClosedAtTheUsersShare(t *testing.T) {
	t.Parallel()
	g := start(t, "--max-total-pending-bytes", "8MiB", "--max-pending-bytes", "8MiB")
	var readers []*gt.Wire
	for range 4 {
		reader := g.Narrow().Open(hog.on("/signal"))
		reader.Send(gt.Frame(gt.Fin|gt.Text, subscribe("a")))
		readers = append(readers, reader)
	}
	g.AwaitMetric("signalbox_subscriptions", 4)
	publisher := g.Dial(ann.on("/signal"))
	for range 100 {
		publisher.Send(publish("a", 60_000))
		publisher.Ping()
	}
	if full := g.Metric(`signalbox_refusals_total{reason="total_pending_bytes"}`); full != 0 {
		t.Fatalf("one user filled the pool %v times", full)
	}
	for _, reader := range readers {
		_, reason := reader.UntilClose(1008)
		expectAll(t, reason, shareFlag)
		_ = reader.Close()
	}
	g.AwaitMetric("signalbox_users", 1)
}

func TestSeedsUpstreamsCountAsTheUsersConnections(t *testing.T) {
	t.Parallel()
	far := start(t)
	g := start(t, "--max-connections", "16", "--forward-allow", "ws://"+far.Addr)
	s := g.Dial(hog.on("/seed"))
	for i := range 4 {
		s.Send(`{"type":"connect","url":"ws://%s%s&n=%d"}`, far.Addr, anonymous.on("/seed"), i)
		expectAll(t, s.Read(), `"status":true`)
	}
	s.Send(`{"type":"ping"}`)
	expectAll(t, s.Read(), "disconnected", "n=3", shareFlag)
	_ = s.Conn.CloseNow()
	g.awaitNoAccounts()
}

func TestOneUserLeavesRoomForOthersWebhookEvents(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	var received strings.Builder
	flooded := make(chan struct{})
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		select {
		case <-flooded:
		case <-r.Context().Done():
		}
		mu.Lock()
		defer mu.Unlock()
		received.Write(body)
	}))
	t.Cleanup(receiver.Close)
	g := start(t, "--presence", "*", "--max-webhook-bytes", "32KiB",
		"--webhook-url", receiver.URL, "--webhook-secret", "whsec_"+base64.StdEncoding.EncodeToString([]byte(secret)))
	s := g.Dial(hog.on("/signal"))
	s.Send(subscribe(numbered("room", 1000)...))
	s.Ping()
	other := g.Dial(ann.on("/signal"))
	other.Send(subscribe("a room with a long name"))
	other.Ping()
	close(flooded)
	g.AwaitMetric("signalbox_webhook_queue_bytes", 0)
	mu.Lock()
	defer mu.Unlock()
	expectAll(t, received.String(), `"user":"ann"`, "a room with a long name")
}
