package backup_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	format "github.com/signalbox-gateway/signalbox/codec/backup"
	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func withHistory(c *gateway.Config) { c.History.Topics = []string{"*"} }

func partitions(n int) gt.Option { return func(c *gateway.Config) { c.History.Partitions = n } }

func publish(t *testing.T, g *gt.Node, topic string, data any) {
	t.Helper()
	_, err := g.PublishAndWait(t.Context(), topic, fmt.Append(nil, data))
	check(t, err)
}

func save(t *testing.T, cfg gateway.Config) []byte {
	t.Helper()
	var file bytes.Buffer
	_, err := gateway.Backup(t.Context(), cfg, &file)
	check(t, err)
	return file.Bytes()
}

func restored(t *testing.T, file []byte, options ...gt.Option) *gt.Node {
	t.Helper()
	g := gt.New(t, options...)
	_, err := gateway.Restore(t.Context(), g.Config, bytes.NewReader(file))
	check(t, err)
	return g
}

func fileOf(t *testing.T, version int, records ...format.Record) []byte {
	var file bytes.Buffer
	w, err := format.NewWriter(&file, version, time.Now())
	check(t, err)
	for _, r := range records {
		check(t, w.History(r))
	}
	_, err = w.Close()
	check(t, err)
	return file.Bytes()
}

// outline has a word for each record of a file's history.
func outline(t *testing.T, file []byte) string {
	var words []string
	_, err := format.Read(bytes.NewReader(file), func(r format.Record) error {
		switch {
		case r.HistoryTopic != nil:
			h := r.HistoryTopic
			words = append(words, fmt.Sprintf("%s(%d..%d,%v)", h.Topic, *h.Dropped, h.Offset, h.TTL))
		case r.Publication != nil:
			words = append(words, fmt.Sprint(r.Publication.Offset))
		case r.HistoryGap != nil:
			words = append(words, fmt.Sprint("gap:", r.HistoryGap.Offset))
		case r.HistoryBreak != nil:
			words = append(words, "break:"+r.HistoryBreak.Pattern)
		}
		return nil
	})
	check(t, err)
	return strings.Join(words, " ")
}

func wantComplete(t *testing.T, g *gt.Node, query string, complete bool) {
	t.Helper()
	if r := g.Admin(http.MethodGet, "/api/history/"+query, ""); !strings.Contains(r.Body, fmt.Sprint(`"complete":`, complete)) {
		t.Errorf("%s: %.300s", query, r.Body)
	}
}

func TestABackupKeepsTTLsAndMakesNoGapOfARemoval(t *testing.T) {
	t.Parallel()
	rules := func(c *gateway.Config) {
		c.Topics = []gateway.TopicRule{
			{Match: "brief", HistoryTTL: 50 * time.Millisecond}, {Match: "short", HistorySize: 2, HistoryTTL: time.Hour},
		}
	}
	g := gt.Start(t, withHistory, rules)
	for i := range 5 {
		for _, topic := range []string{"brief", "edited", "short"} {
			publish(t, g, topic, i)
		}
	}
	for _, offset := range []string{"1", "3", "5"} {
		if r := g.Admin(http.MethodDelete, "/api/history/edited?offset="+offset, ""); r.Status/100 != 2 {
			t.Fatalf("%+v", r)
		}
	}
	gt.Eventually(t, "one topic has expired", func() bool {
		return strings.Contains(g.Admin(http.MethodGet, "/api/history/brief", "").Body, `"publications":[]`)
	})
	const want = "brief(5..5,50ms) edited(0..5,24h0m0s) 2 4 short(3..5,1h0m0s) 4 5"
	file := save(t, g.Config)
	g = restored(t, file, withHistory, rules)
	if first, second := outline(t, file), outline(t, save(t, g.Config)); first != want || second != want {
		t.Fatalf("the backup has %q, and that of its restored store %q", first, second)
	}
	g.Serve()
	wantComplete(t, g, "edited", true)
	wantComplete(t, g, "short", false)
	wantComplete(t, g, "short?after=3", true)
	if event := g.Stream("/events?topic=edited&last=100").Next(); event.Name == "gap" {
		t.Errorf("a stream begins with %+v", event)
	}
}

func TestTopicsOfSeveralPartitionsAreRestoredIntoOneInTheOrderOfTime(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, withHistory, partitions(4))
	const count, path = 60, "/events?topic=a&topic=b&topic=c&topic=d&topic=e&topic=f"
	for i := range count {
		publish(t, g, string(rune('a'+i*i%11%6)), i)
	}
	g = restored(t, save(t, g.Config), withHistory, partitions(1))
	g.Serve()
	stream := g.Stream(path + "&last=40")
	for i := count - 40; i < count; i++ {
		event := stream.Next()
		if !strings.Contains(event.Data, fmt.Sprintf(`"data":"%d"`, i)) {
			t.Fatalf("got %+v, want %d", event, i)
		}
		stream.Close()
		stream = g.Stream(path, "Last-Event-ID", event.ID)
	}
}

// plain is the stored form of a publication that has no sender.
func plain(size int) []byte {
	return fmt.Appendf(nil, "\x00\x00\x00\x00,\"data\":%q", strings.Repeat("x", size))
}

func topicOf(name string, first, last uint64, at time.Time, size int) []format.Record {
	records := []format.Record{{HistoryTopic: &format.HistoryTopic{Topic: name, Offset: last}}}
	for offset, body := first, plain(size); offset <= last; offset++ {
		records = append(records, format.Record{Publication: &format.Publication{Topic: name, Offset: offset, Time: at, Body: body}})
	}
	return records
}

func TestTheTopicsOfAVersion1FileGetTheirTTLsFromTheFirstGateway(t *testing.T) {
	t.Parallel()
	old := time.Now().Add(-48 * time.Hour)
	file := fileOf(t, 1, slices.Concat(topicOf("kept", 3, 4, old, 1), topicOf("unruled", 1, 2, old, 1))...)
	g := restored(t, file, func(c *gateway.Config) {
		c.Topics = []gateway.TopicRule{{Match: "kept", History: new(true), HistoryTTL: 72 * time.Hour}}
	})
	g.Serve()
	if got := outline(t, save(t, g.Config)); got != "kept(2..4,72h0m0s) 3 4 unruled(2..2,24h0m0s)" {
		t.Errorf("the store has %q", got)
	}
}

func pagesOn(t *testing.T, server *natstest.NATS) jetstream.Stream {
	js, err := jetstream.New(server.Connect())
	check(t, err)
	pages, err := js.Stream(t.Context(), "signalbox_history0_pages")
	check(t, err)
	return pages
}

// pageful is the size of a publication that has a page to itself.
const pageful = 200_000

func TestALostPageIsDamageAndThenAGap(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	file := fileOf(t, 1, slices.Concat(topicOf("a", 1, 3, time.Now(), pageful), topicOf("b", 1, 1, time.Now(), 1))...)
	cfg := restored(t, file, gt.OnNATS(server.URL()), partitions(1)).Config
	check(t, pagesOn(t, server).DeleteMsg(t.Context(), 2))

	if _, err := gateway.Backup(t.Context(), cfg, io.Discard); !errors.Is(err, store.ErrDamaged) {
		t.Errorf("the backup got %v", err)
	}
	var rest bytes.Buffer
	if summary, err := gateway.BackupWith(t.Context(), cfg, &rest, gateway.BackupOptions{SkipDamaged: true}); err != nil || summary.Damaged != 1 {
		t.Fatalf("skipping the damage got %+v, %v", summary, err)
	}
	g := restored(t, rest.Bytes(), withHistory)
	if got := outline(t, save(t, g.Config)); got != "a(0..3,0s) 1 gap:2 3 b(0..1,0s) 1" {
		t.Errorf("the restored store has %q", got)
	}
	g.Serve()
	wantComplete(t, g, "a?after=1", false)
	wantComplete(t, g, "a?after=2", true)
	wantComplete(t, g, "b", true)
}

func TestALostRecordIsDamageAndThenABreak(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	g := gt.Start(t, withHistory, gt.OnNATS(server.URL()), partitions(1))
	publish(t, g, "a", 1)
	g.Stop()
	_, err := server.Connect().Request("signalbox.history0.log", []byte("unreadable"), gt.Patience)
	check(t, err)

	if _, err := gateway.Backup(t.Context(), g.Config, io.Discard); !errors.Is(err, store.ErrDamaged) {
		t.Errorf("the backup got %v", err)
	}
	var rest bytes.Buffer
	_, err = gateway.BackupWith(t.Context(), g.Config, &rest, gateway.BackupOptions{SkipDamaged: true})
	check(t, err)
	g = restored(t, rest.Bytes(), withHistory)
	g.Serve()
	wantComplete(t, g, "a", false)
}

// onWrite is a file that is told how much it has been given.
type onWrite struct {
	io.Writer
	written int
	told    func(written int)
}

func (w *onWrite) Write(data []byte) (int, error) {
	w.written += len(data)
	w.told(w.written)
	return w.Writer.Write(data)
}

func TestWhatATopicDropsDuringABackupIsAGap(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	g := restored(t, fileOf(t, 1, topicOf("a", 1, 20, time.Now(), pageful)...), withHistory, gt.OnNATS(server.URL()), partitions(1))
	g.Serve()
	pages := pagesOn(t, server)
	var file bytes.Buffer
	_, err := gateway.Backup(t.Context(), g.Config, &onWrite{Writer: &file, told: func(int) {
		check(t, g.ClearHistory(t.Context(), "a"))
		gt.Eventually(t, "the pages have gone", func() bool {
			info, err := pages.Info(t.Context())
			return err == nil && info.State.Msgs == 0
		})
	}})
	check(t, err)
	if got := outline(t, file.Bytes()); !strings.HasPrefix(got, "a(0..20,24h0m0s) 1 ") || !strings.HasSuffix(got, " gap:20") {
		t.Errorf("the backup has %q", got)
	}
}

func TestAHistoryOutOfOrderIsRefusedBeforeAnythingIsStored(t *testing.T) {
	now := time.Now()
	a, b := topicOf("a", 1, 2, now, 1), topicOf("b", 1, 2, now.Add(-time.Hour), 1)
	gap := format.Record{HistoryGap: &format.HistoryGap{Topic: "a", Offset: 1}}
	for want, records := range map[string][]format.Record{
		"two histories":            slices.Concat(a, b, a),
		"does not follow its":      {a[0], b[1]},
		"not follow its topic":     topicOf("", 1, 1, now, 1)[1:],
		"offset 1 is out of order": {a[0], a[2], a[1]},
		"offset 2 is out of order": {a[0], a[1], topicOf("a", 2, 2, now.Add(-time.Hour), 1)[1]},
		"offset 3 is out of order": {a[0], topicOf("a", 3, 3, now, 1)[1]},
		"a gap does not follow":    {a[0], gap},
		"out of range":             {{HistoryTopic: &format.HistoryTopic{Topic: "a", Offset: 1, Dropped: new(uint64(2))}}},
	} {
		dir := t.TempDir()
		_, err := gateway.Restore(t.Context(), gateway.Config{DataDir: dir}, bytes.NewReader(fileOf(t, format.Version, records...)))
		if err == nil || !strings.Contains(err.Error(), want) || store.HasStream(dir, "signalbox_meta") {
			t.Errorf("got %v, want %q and no store", err, want)
		}
	}
}

// liveHeap returns the bytes that are in use.
func liveHeap() int {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// watchedFile calls look after every few reads.
type watchedFile struct {
	*bytes.Reader
	reads int
	look  func()
}

func (f *watchedFile) Read(data []byte) (int, error) {
	f.reads++
	if f.reads%128 == 0 {
		f.look()
	}
	return f.Reader.Read(data)
}

// It is not parallel, since it measures the process.
func TestARestoreAndABackupHoldNoMoreThanTheCache(t *testing.T) {
	const count, size, bound = 3200, 30_000, 48 << 20
	file := fileOf(t, 1, topicOf("a", 1, count, time.Now(), size)...)
	var cfg gateway.Config
	cfg.NATS.URL = natstest.Single(t).URL()
	before, peak := liveHeap(), 0
	look := func() { peak = max(peak, liveHeap()-before) }
	_, err := gateway.Restore(t.Context(), cfg, &watchedFile{Reader: bytes.NewReader(file), look: look})
	check(t, err)
	writes := 0
	summary, err := gateway.Backup(t.Context(), cfg, &onWrite{Writer: io.Discard, told: func(int) {
		writes++
		if writes%128 == 0 {
			look()
		}
	}})
	if err != nil || summary.Publications != count || peak > bound {
		t.Errorf("%d bytes were held of %d: %+v, %v", peak, count*size, summary, err)
	}
	runtime.KeepAlive(file)
}
