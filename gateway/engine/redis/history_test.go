package redis_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/engine/redis"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

const (
	recording = "signalbox_engine_recording"
	gaps      = "signalbox_engine_gaps_total"
	unheard   = "signalbox_engine_unheard_patterns"
)

func storing(patterns ...string) gt.Option {
	return func(c *gateway.Config) {
		c.Protocols, c.Fsync, c.PingInterval = []string{"events", "centrifuge"}, "interval", -1
		c.History.Topics, c.History.Size = patterns, 100_000
	}
}

// serve runs a gateway that connects to Redis as `signalbox serve` does.
func serve(t *testing.T, url string, options ...gt.Option) *gt.Node {
	t.Helper()
	g := gt.New(t, options...)
	engine, err := redis.New(g.Gateway, url)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(engine.Close)
	g.Attach(engine)
	g.Serve()
	return g
}

func (s *server) behindRelay() (way *relay.Relay, url string) {
	way = relay.New(s.t, "127.0.0.1:"+s.port)
	return way, "redis://:" + password + "@" + way.Addr
}

// publish returns when Redis has taken all of payloads.
func (s *server) publish(topic string, payloads ...string) {
	s.t.Helper()
	var commands strings.Builder
	for _, payload := range payloads {
		fmt.Fprintf(&commands, "*3\r\n$7\r\nPUBLISH\r\n$%d\r\n%s\r\n$%d\r\n%s\r\n", len(topic), topic, len(payload), payload)
	}
	cmd := exec.Command("redis-cli", "-h", "127.0.0.1", "-p", s.port, "-a", password, "--pipe")
	cmd.Stdin = strings.NewReader(commands.String())
	if out, err := cmd.CombinedOutput(); err != nil {
		s.t.Fatalf("%v: %s", err, out)
	}
}

func numbers(count int) (texts []string) {
	for i := range count {
		texts = append(texts, strconv.Itoa(i))
	}
	return texts
}

type position struct {
	Epoch  string
	Offset uint64
}

type page struct {
	position
	Complete     bool
	Next         uint64
	Publications []struct{ Data string }
}

func (p page) texts() (texts []string) {
	for _, publication := range p.Publications {
		texts = append(texts, publication.Data)
	}
	return texts
}

// read returns a topic's whole history. It asks again while the gateway says that it cannot tell.
func read(t *testing.T, g *gt.Target, topic string) (all page) {
	t.Helper()
	for query := ""; ; {
		var response gt.Response
		gt.Eventually(t, "the history answers", func() bool {
			response = g.Admin("GET", "/api/history/"+topic+"?limit=1000"+query, "")
			return response.Status != http.StatusServiceUnavailable
		})
		var p page
		if err := json.Unmarshal([]byte(response.Body), &p); err != nil || response.Status != http.StatusOK {
			t.Fatalf("got %d %s", response.Status, response.Body)
		}
		all.position, all.Complete = p.position, p.Complete && (query == "" || all.Complete)
		all.Publications = append(all.Publications, p.Publications...)
		if p.Next == 0 {
			return all
		}
		query = fmt.Sprint("&after=", p.Next)
	}
}

func expectStored(t *testing.T, g *gt.Target, topic string, want ...string) page {
	t.Helper()
	p := read(t, g, topic)
	if got := p.texts(); !slices.Equal(got, want) {
		t.Fatalf("%s has %d publications, want %d: %.300s", topic, len(got), len(want), fmt.Sprint(got))
	}
	return p
}

type recovery struct {
	page
	Recovered bool
}

// comeBack subscribes as a Centrifuge client that has a position, and tries again as one would.
func comeBack(t *testing.T, g *gt.Target, topic string, from position) recovery {
	t.Helper()
	var reply struct{ Subscribe *recovery }
	gt.Eventually(t, "the subscription is answered", func() bool {
		socket := g.Dial("/connection/websocket")
		defer socket.Conn.CloseNow()
		socket.Send(`{"id":1,"connect":{}}`)
		socket.Read()
		socket.Send(`{"id":2,"subscribe":{"channel":%q,"recover":true,"epoch":%q,"offset":%d}}`, topic, from.Epoch, from.Offset)
		text, err := socket.TryRead()
		return err == nil && json.NewDecoder(strings.NewReader(text)).Decode(&reply) == nil && reply.Subscribe != nil
	})
	return *reply.Subscribe
}

func expectRecovery(t *testing.T, g *gt.Target, topic string, from position, missed ...string) {
	t.Helper()
	if r := comeBack(t, g, topic, from); !r.Recovered || !slices.Equal(r.texts(), missed) {
		t.Fatalf("from %v, want %q recovered and got %+v", from, missed, r)
	}
}

// expectGap returns the position that the client is given instead.
func expectGap(t *testing.T, g *gt.Target, topic string, from position) position {
	t.Helper()
	r := comeBack(t, g, topic, from)
	if r.Recovered {
		t.Fatalf("recovered from %v: %+v", from, r)
	}
	return r.position
}

func expectEvents(stream *gt.Stream, topic string, texts ...string) (last gt.Event) {
	for _, text := range texts {
		last = stream.Expect(`{"topic":%q,"data":%q}`, topic, text)
	}
	return last
}

func TestAPublicationIsStoredOnceWithOrWithoutSubscribers(t *testing.T) {
	t.Parallel()
	s := startRedis(t, nil)
	g := serve(t, s.url("redis"), storing("chat.*", "*.lobby", "caf?"))
	start := read(t, g.Target, "chat.lobby").position
	s.publish("chat.lobby", "same", "same", "other")
	s.publish("café", "yes")
	expectRecovery(t, g.Target, "chat.lobby", start, "same", "same", "other")
	expectStored(t, g.Target, "café", "yes")

	stream := g.Stream("/events?topic=chat.lobby&topic=cafeteria")
	tail := gt.OpenStream(t, "http://"+g.Admins[0]+"/api/events?pattern=chat.*&pattern=ch*")
	s.publish("cafeteria", "plain") // Redis has it under the widened pattern too
	expectEvents(stream, "cafeteria", "plain")
	live := []string{"same", "same", "same", "last"}
	s.publish("chat.lobby", live...)
	expectEvents(stream, "chat.lobby", live...)
	expectEvents(tail, "chat.lobby", live...)

	// The history's subscription outlives a client's to the same pattern.
	tail.Close()
	s.await("3", "PUBSUB", "NUMPAT")
	s.publish("chat.other", "kept")
	expectStored(t, g.Target, "chat.other", "kept")
	if p := expectStored(t, g.Target, "chat.lobby", append([]string{"same", "same", "other"}, live...)...); !p.Complete || g.Metric(gaps) != 0 {
		t.Errorf("with no outage, complete is %v after %v gaps", p.Complete, g.Metric(gaps))
	}
}

func TestALatestTopicKeepsTheValueFromRedis(t *testing.T) {
	t.Parallel()
	s := startRedis(t, nil)
	g := serve(t, s.url("redis"), storing(), func(c *gateway.Config) { c.Topics = []gateway.TopicRule{{Match: "px.*", Latest: new(true)}} })
	s.publish("px.gold", "1", "2", "3")
	at := expectStored(t, g.Target, "px.gold", "3").position
	expectEvents(g.Stream("/events?topic=px.gold"), "px.gold", "3")
	expectRecovery(t, g.Target, "px.gold", at)

	s.kill()
	g.AwaitMetric(unheard, 1)
	during := expectGap(t, g.Target, "px.gold", at)
	expectGap(t, g.Target, "px.gold", during)
	expectEvents(g.Stream("/events?topic=px.gold"), "px.gold", "3")
	s.start()
	g.AwaitMetric(recording, 1)
	expectRecovery(t, g.Target, "px.gold", expectGap(t, g.Target, "px.gold", during))
}

func TestWithoutStoredTopicsRedisIsAskedOnlyForWhatClientsWant(t *testing.T) {
	t.Parallel()
	s := startRedis(t, nil)
	g := serve(t, s.url("redis"), func(c *gateway.Config) { c.Fsync = "interval" })
	s.await("OK", "CONFIG", "RESETSTAT")
	stream := g.Stream("/events?topic=room")
	s.publish("room", "hello")
	expectEvents(stream, "room", "hello")
	if stats := s.cli("INFO", "commandstats"); strings.Contains(stats, "psubscribe") || strings.Contains(stats, "hello") {
		t.Errorf("Redis was sent %s", stats)
	}
}

func TestAProgramsOwnPublishLocalStaysLocal(t *testing.T) {
	t.Parallel()
	s := startRedis(t, nil)
	g := serve(t, s.url("redis"), storing("chat"))
	messages := make(chan gateway.Message, 2)
	if err := g.Gateway.Subscribe("chat", func(m gateway.Message) { messages <- m }); err != nil {
		t.Fatal(err)
	}
	if err := g.PublishLocal("chat", []byte("own")); err != nil {
		t.Fatal(err)
	}
	s.publish("chat", "\xff")
	expectStored(t, g.Target, "chat", "\ufffd")
	for offset, want := range []string{"own", "\xff"} {
		// A program that forwards to Redis tells by Local what has come from there.
		if m := <-messages; string(m.Data) != want || !m.Local || m.Position.Offset != uint64(offset) {
			t.Errorf("got %+v, want %q", m, want)
		}
	}
}

func TestAnOutageIsAGap(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(*relay.Relay){"cut": (*relay.Relay).Cut, "silent": (*relay.Relay).BlackHole} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := startRedis(t, nil)
			way, url := s.behindRelay()
			g := serve(t, url, storing("chat.*"))
			stream, plain := g.Stream("/events?topic=chat.a"), g.Stream("/events?topic=plain")
			s.publish("chat.a", "before")
			id := expectEvents(stream, "chat.a", "before").ID
			before := read(t, g.Target, "chat.a").position

			fail(way)
			s.publish("chat.a", "lost")
			during := expectGap(t, g.Target, "chat.a", before) // at once, before a silence can have been noticed
			expectInterrupted(t, stream)
			expectGap(t, g.Target, "chat.a", during)
			stream = g.Stream("/events?topic=chat.a", "Last-Event-ID", id)
			expectGapEvent(t, stream)
			g.Admin("POST", "/api/publish", `{"topic":"chat.a","data":"direct"}`)
			id = expectEvents(stream, "chat.a", "direct").ID
			expectGapEvent(t, g.Stream("/events?topic=chat.a", "Last-Event-ID", id))
			p := read(t, g.Target, "chat.a")
			if response := g.Admin("GET", fmt.Sprintf("/api/history/chat.a?epoch=%s&after=%d", p.Epoch, p.Offset), ""); !strings.Contains(response.Body, `"complete":false`) {
				t.Errorf("during the outage, got %s", response.Body)
			}
			g.AwaitMetric(unheard, 1)

			way.Cut()
			way.Heal()
			expectInterrupted(t, stream)
			g.AwaitMetric(recording, 1)
			expectGap(t, g.Target, "chat.a", before)
			expectGapEvent(t, g.Stream("/events?topic=chat.a", "Last-Event-ID", id))
			after := expectGap(t, g.Target, "chat.a", p.position)
			s.publish("chat.a", "after")
			expectRecovery(t, g.Target, "chat.a", after, "after")
			s.publish("plain", "still here")
			expectEvents(plain, "plain", "still here")
		})
	}
}

func expectGapEvent(t *testing.T, stream *gt.Stream) {
	t.Helper()
	if event := stream.Next(); event.Name != "gap" {
		t.Fatalf("got %+v, want a gap", event)
	}
}

func TestTheShortestOutageIsAGapAlsoInATopicThatIsEmpty(t *testing.T) {
	t.Parallel()
	s := startRedis(t, nil)
	g := serve(t, s.url("redis"), storing("chat.*"))
	before := read(t, g.Target, "chat.a").position
	s.await("1", "CLIENT", "KILL", "TYPE", "pubsub")
	gt.Eventually(t, "there is a gap", func() bool { return g.Metric(gaps) > 0 })
	g.AwaitMetric(recording, 1)
	expectRecovery(t, g.Target, "chat.a", expectGap(t, g.Target, "chat.a", before))
}

func TestARestartOfTheBinaryIsAGap(t *testing.T) {
	t.Parallel()
	s, dir := startRedis(t, nil), t.TempDir()
	flags := []string{"--history", "chat.*", "--fsync", "interval", "--redis-url", s.url("redis")}
	g := gt.Spawn(t, dir, flags...)
	s.publish("chat.a", "kept")
	at := expectStored(t, g.Target, "chat.a", "kept").position
	restart := func(stop func(), flags ...string) {
		t.Helper()
		stop()
		s.publish("chat.a", "lost")
		g = gt.Spawn(t, dir, flags...)
	}
	restart(func() { g.Terminate() }, flags...)
	at = expectGap(t, g.Target, "chat.a", at)
	expectRecovery(t, g.Target, "chat.a", at)
	restart(g.Kill, flags...)
	at = expectGap(t, g.Target, "chat.a", at)

	// Without Redis there is one last gap.
	restart(func() { g.Terminate() }, flags[:4]...)
	at = expectGap(t, g.Target, "chat.a", at)
	restart(func() { g.Terminate() }, flags[:4]...)
	expectRecovery(t, g.Target, "chat.a", at)
	expectStored(t, g.Target, "chat.a", "kept")
}

func TestARefusedPatternIsAnOutageOfItsTopicsAlone(t *testing.T) {
	t.Parallel()
	s := startRedis(t, nil)
	s.await("OK", "ACL", "SETUSER", "narrow", "on", ">pw", "resetchannels", "&chat.*", "&room*", "+@pubsub")
	g := serve(t, "redis://narrow:pw@127.0.0.1:"+s.port, storing("chat.*", "room.*"))
	chat, room := read(t, g.Target, "chat.a").position, read(t, g.Target, "room.a").position
	g.Stream("/events?topic=forbidden") // which is no outage
	stream := g.Stream("/events?topic=room.a")
	s.publish("room.a", "unstored")
	expectEvents(stream, "room.a", "unstored")
	expectGap(t, g.Target, "room.a", room)
	if g.Metric(unheard) != 1 || !strings.Contains(g.Logs(), "patterns=[room.*]") {
		t.Errorf("the refusal is not reported: %s", g.Logs())
	}

	s.await("OK", "ACL", "SETUSER", "narrow", "&room.*")
	expectInterrupted(t, stream)
	room = expectGap(t, g.Target, "room.a", room)
	s.publish("room.a", "stored")
	s.publish("chat.a", "stored")
	expectRecovery(t, g.Target, "room.a", room, "stored")
	expectRecovery(t, g.Target, "chat.a", chat, "stored")
}

func TestAPublicationThatIsRefusedIsAGapInItsTopic(t *testing.T) {
	t.Parallel()
	for name, size := range map[string]int{"by the history": 60_000, "by the gateway": 70_000} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := startRedis(t, nil)
			g := serve(t, s.url("redis"), storing("chat*"), func(c *gateway.Config) { c.History.MaxBytes = 100_000 })
			refused, other := read(t, g.Target, "chat*").position, read(t, g.Target, "chat.b").position
			stream := g.Stream("/events?topic=chat*")
			s.publish("chat*", "before", strings.Repeat("x", size), "after")
			s.publish("chat.b", "other")
			expectEvents(stream, "chat*", "before")
			expectInterrupted(t, stream)
			expectGap(t, g.Target, "chat*", refused)
			expectStored(t, g.Target, "chat*", "before", "after")
			expectRecovery(t, g.Target, "chat.b", other, "other")
		})
	}
}

func TestABurstLargerThanTheQueueWaitsForTheStore(t *testing.T) {
	t.Parallel()
	s := startRedis(t, nil)
	g := serve(t, s.url("redis"), storing("chat"), func(c *gateway.Config) { c.Limits.QueueBytes = 64 << 10 })
	burst := numbers(10_000)
	s.publish("chat", burst...)
	expectStored(t, g.Target, "chat", burst...)
	if made := g.Metric(gaps); made != 0 {
		t.Errorf("there were %v gaps", made)
	}
}

func expectInterrupted(t *testing.T, stream *gt.Stream) {
	t.Helper()
	if event := stream.Next(); event.Name != "error" || !strings.Contains(event.Data, "missed") {
		t.Fatalf("got %+v, want to be told of a loss", event)
	}
	stream.ExpectEnd()
}

func TestReloadedRulesChangeWhatIsStoredWithoutAGap(t *testing.T) {
	t.Parallel()
	s := startRedis(t, nil)
	g := serve(t, s.url("redis"), storing(), func(c *gateway.Config) { c.Protocols = nil })
	keep := func(patterns ...string) {
		t.Helper()
		var rules []gateway.TopicRule
		for _, pattern := range patterns {
			rules = append(rules, gateway.TopicRule{Match: pattern, History: new(true)})
		}
		if err := g.SetTopicRules(t.Context(), rules); err != nil {
			t.Fatal(err)
		}
	}
	keep("chat.a*")
	start, stream := read(t, g.Target, "chat.a").position, g.Stream("/events?topic=chat.a")
	s.publish("chat.a", "1")
	keep("chat.*")
	s.publish("chat.b", "1")
	s.publish("chat.a", "2")
	expectEvents(stream, "chat.a", "1", "2")
	expectRecovery(t, g.Target, "chat.a", start, "1", "2")
	expectStored(t, g.Target, "chat.b", "1")
	s.await("1", "PUBSUB", "NUMPAT")

	keep()
	s.await("0", "PUBSUB", "NUMPAT")
	stream = g.Stream("/events?topic=chat.a")
	s.publish("chat.a", "plain")
	expectEvents(stream, "chat.a", "plain")
	if made := g.Metric(gaps); made != 0 {
		t.Errorf("there were %v gaps", made)
	}
}
