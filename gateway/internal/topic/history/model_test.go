package history_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// The model has three rules. The chats have room for all that their size and TTL keep, the feeds share a pool that
// is often full, and the price keeps its latest value.
var (
	chats     = []string{"chat.a", "chat.b", "chat.c", "chat.d"}
	histories = append([]string{"feed.a", "feed.b", "feed.c"}, chats...)
	allTopics = append([]string{price}, histories...)
)

const price = "px.a"

// published is a publication as the model remembers it: for ever.
type published struct {
	text   string
	offset uint64 // 0 if no rule stored it
	at     time.Duration
	// These are the steps since which the history must not serve it, or 0.
	dropped, removed int
}

type modelTopic struct {
	rule  *config.Topic // the last that stored it
	lapse bool          // no rule stores it now
	all   []*published
	head  hub.Position
	// These are the last steps in which its rule came back, and in which it was found to be forgotten.
	returned, forgotten int
}

// model checks a real gateway against a list of all that was ever published.
type model struct {
	t          *rapid.T
	dir        string
	partitions int
	clock      atomic.Int64
	pageWrites *pageWrites

	*tuned
	step, number int

	topics    map[string]*modelTopic
	feedBytes int // that the feeds could take at most
	bookmarks []*reader
	positions []position
	live      *stream
	paging    *pager
}

// pageWrites counts how often each publication has been written to a page, in all runs.
type pageWrites struct {
	mu     sync.Mutex
	counts map[string]int
}

func (m *model) must(err error) {
	m.t.Helper()
	if err != nil {
		m.t.Fatal(err)
	}
}

func (m *model) await(what string, holds func() bool) {
	for deadline := time.Now().Add(gt.Patience); !holds(); time.Sleep(time.Millisecond / 4) {
		if time.Now().After(deadline) {
			m.t.Fatalf("timed out waiting until %s", what)
		}
	}
}

func (m *model) rules() (rules []config.Topic) {
	for _, name := range []string{"chat.a", "feed.a", price} {
		if topic := m.topics[name]; !topic.lapse {
			rules = append(rules, *topic.rule)
		}
	}
	return rules
}

func (m *model) start() {
	cfg := config.Default
	cfg.DataDir, cfg.Topics, cfg.History.Partitions = m.dir, m.rules(), m.partitions
	started, err := startTuned(cfg, func(o *stored.Options) {
		o.Now = func() time.Time { return time.Unix(1e9, m.clock.Load()) }
		o.Owner = func(data []byte) stored.Owner {
			m.pageWrites.mu.Lock()
			defer m.pageWrites.mu.Unlock()
			m.pageWrites.counts[m.dir+string(data)]++
			return history.OwnerOf(data)
		}
	})
	m.must(err)
	m.tuned = started
}

func (m *model) draw(label string, from ...int) int { return rapid.SampledFrom(from).Draw(m.t, label) }

// anyStored returns one of the names that a rule stores now.
func (m *model) anyStored(names []string) (string, *modelTopic) {
	names = slices.DeleteFunc(slices.Clone(names), func(name string) bool { return m.topics[name].lapse })
	if len(names) == 0 {
		m.t.Skip()
	}
	name := rapid.SampledFrom(names).Draw(m.t, "topic")
	return name, m.topics[name]
}

func (m *model) drawRule(kind string) *config.Topic {
	rule := &config.Topic{Match: kind + ".*", HistoryTTL: time.Duration(m.draw("ttl", 60, 10, 5)) * time.Second}
	if kind == "px" {
		rule.Latest = new(true)
		return rule
	}
	rule.History, rule.HistorySize = new(true), m.draw("size", 200, 6, 3, 1)
	if kind == "feed" {
		rule.MaxHistoryBytes = m.draw("pool", 1500, 3000, 1<<20)
	}
	return rule
}

// changeRule gives one kind of topic another rule, or none. The chats keep theirs while the feeds have none, so that
// there always is a history.
func (m *model) changeRule() {
	kind := rapid.SampledFrom([]string{"chat", "feed", "px"}).Draw(m.t, "kind")
	others := map[string]string{"chat": "feed.a", "feed": "chat.a", "px": "px.a"}
	lapse := m.draw("lapse", 0, 0, 1) == 1 && !m.topics[others[kind]].lapse
	rule := m.drawRule(kind)
	for name, topic := range m.topics {
		if !strings.HasPrefix(name, kind) {
			continue
		}
		if topic.lapse != lapse {
			m.leave()
		}
		if topic.lapse && !lapse {
			topic.returned = m.step
		}
		topic.lapse = lapse
		if !lapse {
			topic.rule = rule
		}
	}
}

func (m *model) reload() {
	m.changeRule()
	m.must(m.node.SetTopics(m.t.Context(), m.rules()))
}

func (m *model) restart() {
	if m.draw("restart", 0, 0, 1) == 0 { // it takes the time of many other steps
		m.t.Skip()
	}
	m.leave()
	m.must(m.stop())
	if m.draw("other rules", 0, 1) == 1 {
		m.changeRule()
	}
	m.start()
}

func (m *model) call(method, path, body string, answer *receipt) (status int) {
	r, err := gt.TryDo(method, "http://"+m.admin+path, body)
	m.must(err)
	if answer != nil && (r.Status != http.StatusOK || json.Unmarshal([]byte(r.Body), answer) != nil) {
		m.t.Fatalf("%s %s got %+v", method, path, r)
	}
	return r.Status
}

type receipt struct {
	hub.Position
	ID string
}

// compose adds a topic's next publication to the model.
func (m *model) compose(name string, length int) *published {
	m.number++
	p := &published{text: fmt.Sprint(m.number, strings.Repeat(".", length)), at: time.Duration(m.clock.Add(1))}
	m.topics[name].all = append(m.topics[name].all, p)
	if strings.HasPrefix(name, "feed") {
		m.feedBytes += len(p.text) + 100
	}
	return p
}

// acknowledged checks that offsets count up, or start again under another epoch.
func (m *model) acknowledged(name string, p *published, at hub.Position) {
	topic := m.topics[name]
	switch {
	case topic.lapse != (at.Offset == 0):
		m.t.Fatalf("%s got the position %+v", name, at)
	case topic.lapse:
		p.dropped = m.step
		return
	case at.Offset == 1 && topic.head.Offset > 0 && at.Epoch != topic.head.Epoch:
		m.forget(name)
	case at.Offset != topic.head.Offset+1:
		m.t.Fatalf("in %s, %+v follows %+v", name, at, topic.head)
	}
	p.offset, topic.head = at.Offset, at
	m.positions = append(m.positions, position{name, at, slices.Index(topic.all, p) + 1, m.step})
}

func (m *model) publishTo(name string) *published {
	p := m.compose(name, m.draw("length", 0, 100, 400))
	var answer receipt
	m.call(http.MethodPost, "/api/publish", fmt.Sprintf(`{"topic":%q,"data":%q}`, name, p.text), &answer)
	m.acknowledged(name, p, answer.Position)
	if p.offset > 0 && name != price {
		m.bookmarks = append(m.bookmarks, m.newReader(m.drawNames(), answer.ID))
	}
	return p
}

func (m *model) publish() {
	for range m.draw("count", 1, 2, 5) {
		m.publishTo(rapid.SampledFrom(allTopics).Draw(m.t, "topic"))
	}
}

// burst stores publications faster than they are delivered, so that topics overtake each other.
func (m *model) burst() {
	type sent struct {
		name string
		*published
		receipts chan hub.Receipt
	}
	var all []sent
	release := sync.OnceFunc(m.history.HoldDeliveries())
	defer release()
	for range m.draw("runs", 2, 4) {
		name, _ := m.anyStored(chats)
		partition, count := m.history.Stored().Of([]byte(name)), m.draw("count", 1, 3, 100)
		last := partition.Topic(name).Newest.Offset + uint64(count)
		for range count {
			s, p := sent{name, m.compose(name, 0), make(chan hub.Receipt, 1)}, hub.Publication{Topic: []byte(name)}
			p.SetText([]byte(s.text))
			m.must(m.history.Append(&p, hub.Key{}, func(r hub.Receipt, _ error) { s.receipts <- r }))
			all = append(all, s)
		}
		m.await("they are stored", func() bool { return partition.Topic(name).Newest.Offset == last })
	}
	release()
	for i, s := range all {
		r := <-s.receipts
		m.acknowledged(s.name, s.published, r.Position)
		if i%10 > 0 { // or these ids would crowd out all others
			continue
		}
		bookmark := m.newReader(hub.Names(s.name), string(r.Mark.AppendID(nil)))
		bookmark.passed[s.name] = slices.Index(m.topics[s.name].all, s.published) + 1
		m.bookmarks = append(m.bookmarks, bookmark)
	}
}

func (m *model) clear() {
	name, topic := m.anyStored(allTopics)
	m.call(http.MethodDelete, "/api/history/"+name, "", new(receipt))
	m.drop(topic, func(*published) bool { return true })
}

func (m *model) remove() {
	name, topic := m.anyStored(append([]string{price}, chats...))
	offset := uint64(max(1, int(topic.head.Offset)+1-m.draw("back", 1, 2, 3, 7, 0)))
	status := m.call(http.MethodDelete, fmt.Sprintf("/api/history/%s?offset=%d", name, offset), "", nil)
	if want := map[bool]int{true: http.StatusOK, false: http.StatusNotFound}[offset <= topic.head.Offset]; status != want {
		m.t.Fatalf("removing %d of %s got %d, want %d", offset, name, status, want)
	}
	for _, p := range topic.all {
		if p.offset == offset && p.dropped == 0 && p.removed == 0 {
			p.removed = m.step
		}
	}
}

func (m *model) drop(topic *modelTopic, which func(*published) bool) {
	for _, p := range topic.all {
		if p.dropped == 0 && p.offset > 0 && which(p) {
			p.dropped = m.step
		}
	}
}

// mayEvict reports whether a topic's pool can have been full.
func (m *model) mayEvict(name string) bool {
	const smallestPool, topicBytes = 1500, 200
	return strings.HasPrefix(name, "feed") && m.feedBytes+3*topicBytes > smallestPool
}

func (m *model) forget(name string) {
	if !m.mayEvict(name) {
		m.t.Fatalf("%s has been forgotten", name)
	}
	m.topics[name].forgotten = m.step
	m.drop(m.topics[name], func(*published) bool { return true })
}

func (m *model) read(name string, q hub.Query) hub.Excerpt {
	var excerpt hub.Excerpt
	result := make(chan error, 1)
	m.history.Read(name, q, func(e hub.Excerpt, err error) {
		excerpt = e
		result <- err
	})
	m.must(<-result)
	return excerpt
}

func textsOf(publications []hub.Publication) (texts []string) {
	for i := range publications {
		texts = append(texts, string(publications[i].Text()))
	}
	return texts
}

func kept(all []*published) (texts []string) {
	for _, p := range all {
		if p.dropped == 0 && p.removed == 0 {
			texts = append(texts, p.text)
		}
	}
	return texts
}

// compare checks what each topic holds. The keeper takes from a full pool when it will, so the model learns that here.
func (m *model) compare() {
	for _, name := range allTopics {
		topic := m.topics[name]
		m.drop(topic, func(p *published) bool {
			size := uint64(max(topic.rule.HistorySize, 1))
			return p.offset+size <= topic.head.Offset || time.Duration(m.clock.Load())-p.at >= topic.rule.HistoryTTL
		})
		excerpt := m.read(name, hub.Query{Limit: -1})
		held := textsOf(excerpt.Publications)
		if excerpt.Head.Offset == 0 && topic.head.Offset > 0 {
			m.forget(name)
			topic.head.Offset = 0
		}
		if m.mayEvict(name) {
			m.drop(topic, func(p *published) bool { return len(held) == 0 || p.offset < excerpt.Publications[0].Offset })
		}
		if want := kept(topic.all); !slices.Equal(held, want) || excerpt.Head.Offset != topic.head.Offset {
			m.t.Fatalf("%s holds %.4q up to offset %d, want %.4q up to %d", name, held, excerpt.Head.Offset, want, topic.head.Offset)
		}
		topic.head = excerpt.Head
	}
}

// check follows each step.
func (m *model) check() {
	if feed := m.topics["feed.a"]; !feed.lapse {
		pool := stored.Pool{Name: feed.rule.Match}.ID()
		m.await("the pool fits", func() bool { return m.history.Stored().PoolBytes(pool) <= feed.rule.MaxHistoryBytes })
	}
	m.compare()
	m.followLive()
	m.step++
}

func TestRecoveredMeansThatNothingIsMissing(t *testing.T) {
	t.Parallel()
	root, writes := t.TempDir(), &pageWrites{counts: map[string]int{}}
	var overtaken int
	rapid.Check(t, func(t *rapid.T) {
		m := &model{t: t, step: 1, pageWrites: writes, topics: map[string]*modelTopic{}}
		m.partitions = m.draw("partitions", 3, 1, 2)
		m.dir, _ = os.MkdirTemp(root, "")
		rules := map[string]*config.Topic{"chat": m.drawRule("chat"), "feed": m.drawRule("feed"), "px": m.drawRule("px")}
		for _, name := range allTopics {
			kind, _, _ := strings.Cut(name, ".")
			m.topics[name] = &modelTopic{rule: rules[kind]}
		}
		m.start()
		defer func() { m.leave(); _ = m.stop() }()
		actions := map[string]func(*rapid.T){}
		for name, action := range map[string]func(){
			"": m.check, "publish": m.publish, "publish more": m.publish, "burst": m.burst, "clear": m.clear, "remove": m.remove,
			"reload": m.reload, "restart": m.restart, "wait": func() { m.clock.Add(int64(m.draw("seconds", 1, 4, 8)) * int64(time.Second)) },
			"open a stream": m.openFresh, "resume": m.resume, "resume again": m.resume, "ask for the last": m.askForLast,
			"read a page": m.readPage, "recover": m.recoverPosition, "watch the price": m.watchPrice,
		} {
			actions[name] = func(*rapid.T) { action() }
		}
		t.Repeat(actions)
		if slices.ContainsFunc(m.bookmarks, func(r *reader) bool { return strings.Contains(r.id, "~") }) {
			overtaken++
		}
	})
	var rewritten int
	for _, count := range writes.counts {
		rewritten += min(count-1, 1)
	}
	t.Logf("%d publications reached a page and %d a second; %d runs had a topic overtaken", len(writes.counts), rewritten, overtaken)
	if !t.Failed() && (rewritten == 0 || overtaken == 0) {
		t.Error("the model no longer reaches all thresholds")
	}
}
