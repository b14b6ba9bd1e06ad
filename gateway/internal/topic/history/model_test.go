package history

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"pgregory.net/rapid"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/shard"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

var modelTopics = []string{"a", "b", "c", "d", "e"}

// published is a publication as the model remembers it: for ever.
type published struct {
	topic, text string
	at          time.Duration
	cleared     bool
}

// visitor is a subscriber that left with a position, and a mark.
type visitor struct {
	topic     string
	position  hub.Position
	mark      hub.Mark
	had       int // how many publications of all topics came before
	forgotten int // what model.forgotten said of the topic at that time
}

// reader is a subscriber that catches up page by page, while the history changes.
type reader struct {
	cursor hub.Cursor
	had    int      // how many publications of all topics it is past
	gaps   []string // the topics of its gaps, and "" for its pattern's
}

// model checks a real history on a real store against a list of all that was ever published.
type model struct {
	dir       string
	retention config.History
	clock     atomic.Int64
	store     *store.Store
	history   *History

	all      []published
	visitors []visitor
	reader   *reader
	offsets  map[hub.Position]map[string]string // by position and topic, the text that was stored there
}

type unobserved struct{}

func (unobserved) Pace(context.Context)                        {}
func (unobserved) Stored(uint64, string, uint64, stored.Entry) {}
func (unobserved) Lost(func(string) bool)                      {}

// roomy is a byte limit that the model never reaches.
const roomy = 1 << 20

func (m *model) open(t *rapid.T) {
	var err error
	m.store, err = store.Open(store.Options{DataDir: m.dir, Fsync: store.FsyncInterval})
	if err != nil {
		t.Fatal(err)
	}
	log, err := stored.Open(t.Context(), m.store, stored.Options{
		History: m.retention, Observer: unobserved{}, MaxWaitingBytes: roomy,
		Now: func() time.Time { return time.Unix(1e9, m.clock.Load()) },
	})
	if err != nil {
		t.Fatal(err)
	}
	counter := prometheus.NewCounter(prometheus.CounterOpts{Name: "unused"})
	everything, _ := glob.NewList([]string{"*"})
	m.history = &History{topics: everything, resumes: map[bool]prometheus.Counter{true: counter, false: counter}}
	m.history.log.Store(log)
}

// forgotten returns how many publications a topic had before its offsets last started again.
func (m *model) forgotten(topic string) int {
	return len(m.since(0, topic)) - int(m.history.Read(topic, hub.Query{}).Head.Offset)
}

// since returns the texts published to topics from the nth publication on.
func (m *model) since(n int, topics ...string) (texts []string) {
	for _, p := range m.all[n:] {
		if slices.Contains(topics, p.topic) {
			texts = append(texts, p.text)
		}
	}
	return texts
}

// kept returns what the history must hold of a topic, unless it ran out of bytes.
func (m *model) kept(topic string) (texts []string) {
	for _, p := range m.all {
		if p.topic == topic && !p.cleared && time.Duration(m.clock.Load())-p.at < m.retention.TTL {
			texts = append(texts, p.text)
		}
	}
	return texts[max(0, len(texts)-m.retention.Size):]
}

func acceptAny(*hub.Page) error { return nil }

// gapsOf returns the topics of a page's gaps, and "" for a pattern.
func gapsOf(page hub.Page) (topics []string) {
	for _, name := range page.Gaps {
		if name.Pattern {
			name.Text = ""
		}
		topics = append(topics, name.Text)
	}
	return topics
}

func texts(publications []hub.Publication) (texts []string) {
	for i := range publications {
		texts = append(texts, string(publications[i].Text()))
	}
	return texts
}

func (m *model) held(topic string) []string {
	return texts(m.history.Read(topic, hub.Query{Limit: -1}).Publications)
}

func isSuffix(part, whole []string) bool {
	return len(part) <= len(whole) && slices.Equal(part, whole[len(whole)-len(part):])
}

func (m *model) publish(t *rapid.T) {
	topic := rapid.SampledFrom(modelTopics).Draw(t, "topic")
	for range rapid.IntRange(1, 4).Draw(t, "count") {
		text := fmt.Sprint(len(m.all), strings.Repeat(".", rapid.SampledFrom([]int{0, 100, 400}).Draw(t, "size")))
		before := m.history.Read(topic, hub.Query{}).Head
		receipts := make(chan hub.Receipt, 1)
		p := hub.Publication{Topic: []byte(topic)}
		p.SetText([]byte(text))
		if err := m.history.Append(&p, hub.Key{}, func(r hub.Receipt, _ error) { receipts <- r }); err != nil {
			t.Fatal(err)
		}
		at := (<-receipts).Position
		if at.Offset != before.Offset+1 && (at.Offset != 1 || at.Epoch == before.Epoch) {
			t.Fatalf("%+v follows %+v", at, before)
		}
		if m.offsets[at] == nil {
			m.offsets[at] = map[string]string{}
		}
		if earlier, used := m.offsets[at][topic]; used {
			t.Fatalf("%+v was given to %q too", at, earlier)
		}
		m.offsets[at][topic] = text
		m.all = append(m.all, published{topic: topic, text: text, at: time.Duration(m.clock.Load())})
		// A subscriber that is connected keeps its epoch, and takes the publication's offset.
		if rapid.Bool().Draw(t, "leaves") && before.Epoch == at.Epoch {
			m.remember(topic, at)
		}
	}
}

func (m *model) remember(topic string, position hub.Position) {
	page, _ := m.history.NewCursor([]shard.Name{{Text: topic}}, hub.Start{}).Next(roomy, acceptAny)
	m.visitors = append(m.visitors, visitor{topic, position, page.At, len(m.all), m.forgotten(topic)})
}

func (m *model) visit(t *rapid.T) {
	topic := rapid.SampledFrom(modelTopics).Draw(t, "topic")
	page, _ := m.history.NewCursor(hub.Names(topic), hub.Start{}).Next(roomy, acceptAny)
	m.remember(topic, page.Head)
}

func (m *model) clear(t *rapid.T) {
	topic := rapid.SampledFrom(modelTopics).Draw(t, "topic")
	if err := m.history.Clear(t.Context(), topic); err != nil {
		t.Fatal(err)
	}
	for i := range m.all {
		m.all[i].cleared = m.all[i].cleared || m.all[i].topic == topic
	}
}

// readPage has the reader take a step. It may pass a publication only if it gets it, or has been told of a gap.
func (m *model) readPage(t *rapid.T) {
	if m.reader == nil {
		if len(m.visitors) == 0 {
			t.Skip()
		}
		v := rapid.SampledFrom(m.visitors).Draw(t, "visitor")
		m.reader = &reader{cursor: m.history.NewCursor([]shard.Name{{Text: "a"}, {Text: "[a-d]", Pattern: true}}, hub.Start{After: &v.mark}), had: v.had}
	}
	r := m.reader
	page, _ := r.cursor.Next(200, acceptAny)
	r.gaps = append(r.gaps, gapsOf(page)...)
	var want []string
	for _, p := range m.all[r.had:page.At.Serial] {
		switch {
		case p.topic == "e":
		case slices.Contains(m.held(p.topic), p.text):
			want = append(want, p.text)
		case !slices.Contains(r.gaps, p.topic) && (p.topic == "a" || !slices.Contains(r.gaps, "")):
			t.Fatalf("the reader passed %.4q of %s, with the gaps %q", p.text, p.topic, r.gaps)
		}
	}
	if got := texts(page.Publications); !slices.Equal(got, want) {
		t.Fatalf("the reader got %.4q, want %.4q", got, want)
	}
	r.had = int(page.At.Serial)
	if page.Live {
		m.reader = nil
		if r.had != len(m.all) {
			t.Fatalf("the reader went live after %d of %d publications", r.had, len(m.all))
		}
	}
}

func (m *model) check(t *rapid.T) {
	if usage := m.history.usage(); usage.Bytes > m.retention.MaxBytes {
		t.Fatalf("the history takes %d bytes", usage.Bytes)
	}
	for _, topic := range modelTopics {
		held, kept := m.held(topic), m.kept(topic)
		if !isSuffix(held, kept) || m.retention.MaxBytes == roomy && len(held) != len(kept) {
			t.Fatalf("%s holds %.4q, want %.4q", topic, held, kept)
		}
	}
	for _, v := range m.visitors {
		m.checkResume(t, v)
		m.checkCursor(t, v)
	}
}

func (m *model) checkResume(t *rapid.T, v visitor) {
	var got []string
	joins, complete := 0, true
	cursor := m.history.NewCursor(hub.Names(v.topic), hub.Start{Since: &v.position})
	for page := (hub.Page{}); !page.Live; {
		page, _ = cursor.Next(300, func(page *hub.Page) error {
			if page.Live {
				joins++
			}
			return nil
		})
		got, complete = append(got, texts(page.Publications)...), complete && len(page.Gaps) == 0
	}
	missed := m.since(v.had, v.topic)
	switch {
	case joins != 1:
		t.Fatalf("%+v joined %d times", v, joins)
	case complete && !slices.Equal(got, missed), !complete && got != nil:
		t.Fatalf("%+v missed %.4q, and got %.4q with recovered=%t", v, missed, got, complete)
	// Only the forgetting of this very topic leaves the history unable to tell.
	case !complete && isSuffix(missed, m.held(v.topic)) && m.forgotten(v.topic) == v.forgotten:
		t.Fatalf("%+v did not recover, although %.4q are all there", v, missed)
	}
}

func (m *model) checkCursor(t *rapid.T, v visitor) {
	topics := modelTopics[:3]
	cursor := m.history.NewCursor([]shard.Name{{Text: "a"}, {Text: "b"}, {Text: "c"}}, hub.Start{After: &v.mark})
	var got, gaps, held []string
	for page := (hub.Page{}); !page.Live; {
		page, _ = cursor.Next(300, acceptAny)
		got, gaps = append(got, texts(page.Publications)...), append(gaps, gapsOf(page)...)
	}
	for _, topic := range topics {
		held = append(held, m.held(topic)...)
		lacks, told := !isSuffix(m.since(v.had, topic), m.held(topic)), slices.Contains(gaps, topic)
		if lacks != told {
			t.Fatalf("%+v: %s lacks something: %t, but the gaps are %q", v, topic, lacks, gaps)
		}
	}
	want := slices.DeleteFunc(m.since(v.had, topics...), func(text string) bool { return !slices.Contains(held, text) })
	if !slices.Equal(got, want) || len(gaps) != len(slices.Compact(slices.Sorted(slices.Values(gaps)))) {
		t.Fatalf("%+v got %.4q and gaps %q, want %.4q", v, got, gaps, want)
	}
}

func TestRecoveredMeansThatNothingIsMissing(t *testing.T) {
	t.Parallel()
	root := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		m := &model{offsets: map[hub.Position]map[string]string{}, retention: config.History{
			Size: rapid.IntRange(1, 6).Draw(t, "size"), TTL: 10 * time.Second,
			MaxBytes: rapid.SampledFrom([]int{roomy, 3000, 1500}).Draw(t, "bytes"),
		}}
		m.dir, _ = os.MkdirTemp(root, "")
		m.open(t)
		defer func() { m.store.Close() }()
		restarts := 0
		t.Repeat(map[string]func(*rapid.T){
			"": m.check, "publish": m.publish, "publish more": m.publish, "visit": m.visit, "clear": m.clear,
			"read a page": m.readPage,
			"wait":        func(t *rapid.T) { m.clock.Add(int64(time.Second) * rapid.Int64Range(1, 10).Draw(t, "seconds")) },
			"restart": func(t *rapid.T) {
				restarts++
				if restarts == 3 { // once a run, since it takes the time of a hundred other steps
					m.store.Close()
					m.open(t)
					m.reader = nil
				}
			},
		})
	})
}
