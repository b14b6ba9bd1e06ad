//go:build soak

package partitions

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/clustertest"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

const partitions = 3

// storedRules has three kinds of topic. A kept one loses nothing during a schedule, a brief one soon drops its oldest
// publications, and a price has only its latest.
const storedRules = `
[[topic]]
match = "kept.*"
history = true
history-size = 10000000
max-history-bytes = "8GiB"

[[topic]]
match = "brief.*"
history = true
history-size = %d
max-history-bytes = "1MiB"

[[topic]]
match = "price.*"
latest = true
`

// writeRules gives the brief topics a size. A node takes it on when it next starts or reloads.
func writeRules(t *testing.T, path string, size int) {
	if err := os.WriteFile(path, fmt.Appendf(nil, storedRules, size), 0o600); err != nil {
		t.Fatal(err)
	}
}

// topicIn returns a topic of a partition.
func topicIn(partition int, prefix string) string {
	for i := 0; ; i++ {
		if topic := fmt.Sprint(prefix, i); history.PartitionOf([]byte(topic), partitions) == partition {
			return topic
		}
	}
}

// checkStreams checks that the history was in several partitions, and that the keeper had work in the busy ones.
func checkStreams(t *testing.T, c *clustertest.Cluster) {
	js, _ := jetstream.New(c.NATS.Connect()) // only options can fail
	stateOf := func(kind string) jetstream.StreamState {
		stream, err := js.Stream(t.Context(), store.StreamName("signalbox", kind))
		if err != nil {
			t.Fatal(err)
		}
		return stream.CachedInfo().State
	}
	var deleted uint64
	for partition := range partitions {
		kinds := log.HistoryKinds(partition)
		records, pages := stateOf(kinds.Log), stateOf(kinds.Pages)
		t.Logf("partition %d has records %d to %d, and %d of %d pages with %d bytes",
			partition, records.FirstSeq, records.LastSeq, pages.Msgs, pages.LastSeq, pages.Bytes)
		if partition < 2 && (records.FirstSeq <= 1 || pages.Msgs == 0) {
			t.Errorf("in partition %d, the keeper has not moved publications and trimmed the log", partition)
		}
		deleted += pages.LastSeq - pages.Msgs
	}
	if deleted == 0 {
		t.Error("the keeper has deleted no page")
	}
}

// storedData is the data of a publication. Its number tells what the rest must be.
type storedData struct {
	numbered
	Filler string
}

func dataOf(m numbered) storedData {
	word := fmt.Sprintf("%d.%d ", m.Sender, m.N)
	return storedData{m, strings.Repeat(word, []int{0, 10, 100, 2000}[m.N%4])}
}

// receipt is what a publish answers for one publication.
type receipt struct {
	Epoch  string
	Offset int
	ID     string

	arrived time.Time
}

// storedTopics checks the topics that go through the history. Its senders repeat each publication until it is
// acknowledged. So every reader must get every one, once, at the acknowledged offset, unless a rule drops it.
type storedTopics struct {
	t             *testing.T
	addrs, admins []string
	stopSenders   context.CancelFunc
	stopReaders   context.CancelFunc
	clients       sync.WaitGroup

	// The busy topics and the price share two partitions. The quiet topic has the third, which most nodes do not use.
	busy         []string
	price, quiet string

	mu       sync.Mutex
	senders  int                     // that have not stopped
	begun    map[string]int          // by topic, the publications that have been sent at least once
	receipts map[string][]receipt    // by topic, in the order of their arrival
	offsets  map[numbered]int        // of the acknowledged publications
	taken    map[string]map[int]bool // the acknowledged offsets, by topic
	readings []*reading
}

func startStoredTopics(t *testing.T, c *clustertest.Cluster) *storedTopics {
	s := &storedTopics{
		t: t, price: topicIn(0, "price."), quiet: topicIn(2, "kept."),
		busy:  []string{topicIn(0, "kept.a"), topicIn(0, "kept.b"), topicIn(1, "kept."), topicIn(0, "brief."), topicIn(1, "brief.")},
		begun: map[string]int{}, receipts: map[string][]receipt{}, offsets: map[numbered]int{}, taken: map[string]map[int]bool{},
	}
	for _, node := range c.Nodes {
		s.addrs, s.admins = append(s.addrs, node.Addr), append(s.admins, node.Admins[0])
	}
	running, stopReaders := context.WithCancel(context.Background())
	sending, stopSenders := context.WithCancel(running)
	s.stopSenders, s.stopReaders = stopSenders, stopReaders
	t.Cleanup(func() { stopReaders(); s.clients.Wait() })

	anyNode := func() string { return anyOf(s.admins) }
	nodeOfTheMinute := func() string { return s.admins[time.Now().Minute()%len(s.admins)] }
	senders := []storedSender{{topics: []string{s.price}, most: 1, node: anyNode}, {topics: []string{s.quiet}, most: 1, node: nodeOfTheMinute}}
	for range s.admins {
		senders = append(senders, storedSender{topics: s.busy, most: 8, node: anyNode})
	}
	s.senders = len(senders)
	s.startReaders(running)
	for id, sender := range senders {
		s.clients.Go(func() { s.send(sending, running, id, sender) })
	}
	return s
}

func anyOf[T any](items []T) T { return items[rand.IntN(len(items))] }

// storedSender makes requests of up to most publications, to any of its topics.
type storedSender struct {
	topics []string
	most   int
	node   func() string
}

type storedItem struct {
	Topic string     `json:"topic"`
	Data  storedData `json:"data"`
}

// send begins no request once sending has ended, and repeats the last for as long as running lasts.
func (s *storedTopics) send(sending, running context.Context, id int, sender storedSender) {
	newest := map[string]int{} // the sender's last offset in each topic
	for n := 0; sending.Err() == nil; time.Sleep(clientPause) {
		items := make([]storedItem, 1+rand.IntN(sender.most))
		s.mu.Lock()
		for i := range items {
			items[i] = storedItem{anyOf(sender.topics), dataOf(numbered{id, n})}
			s.begun[items[i].Topic]++
			n++
		}
		s.mu.Unlock()
		receipts := publishOnce(sender.node(), items)
		for ; receipts == nil && running.Err() == nil; receipts = publishOnce(sender.node(), items) {
			time.Sleep(clientPause)
		}
		for i, r := range receipts {
			if r.Offset <= newest[items[i].Topic] {
				s.t.Errorf("%v got offset %d of %s, before an earlier publication of its sender", items[i].Data.numbered, r.Offset, items[i].Topic)
			}
			newest[items[i].Topic] = r.Offset
			s.acknowledged(items[i], r)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.senders--
}

// impatient keeps publications coming while one node is in trouble, and makes retries race with their first attempts.
var impatient = &http.Client{Timeout: 2 * time.Second}

// publishOnce returns nil if the request has to be repeated.
func publishOnce(admin string, items []storedItem) []receipt {
	body, _ := json.Marshal(items)
	request, _ := http.NewRequest(http.MethodPost, "http://"+admin+"/api/publish", bytes.NewReader(body))
	request.Close = true
	request.Header.Set("Idempotency-Key", fmt.Sprint(items[0].Data.Sender, "-", items[0].Data.N))
	response, err := impatient.Do(request)
	if err != nil {
		return nil
	}
	defer response.Body.Close()
	var answer struct{ Positions []receipt }
	if response.StatusCode != http.StatusOK || json.NewDecoder(response.Body).Decode(&answer) != nil {
		return nil
	}
	return answer.Positions
}

func (s *storedTopics) acknowledged(item storedItem, r receipt) {
	s.mu.Lock()
	defer s.mu.Unlock()
	topic := item.Topic
	if s.taken[topic] == nil {
		s.taken[topic] = map[int]bool{}
	}
	if s.taken[topic][r.Offset] {
		s.t.Errorf("%v is the second to be acknowledged at offset %d of %s", item.Data.numbered, r.Offset, topic)
	}
	s.taken[topic][r.Offset], s.offsets[item.Data.numbered] = true, r.Offset
	r.arrived = time.Now()
	s.receipts[topic] = append(s.receipts[topic], r)
	if first := s.receipts[topic][0]; r.Epoch != first.Epoch {
		s.t.Errorf("the epoch of %s has changed from %s to %s", topic, first.Epoch, r.Epoch)
	}
}

// finish stops the senders, and compares what each reader got with what was acknowledged.
func (s *storedTopics) finish() {
	s.stopSenders()
	s.awaitReaders()
	s.stopReaders()
	s.clients.Wait()
	for _, admin := range s.admins {
		for _, topic := range append([]string{s.quiet}, s.busy...) {
			s.readWhole(admin, topic)
		}
	}
	counts := map[string]int{}
	for _, r := range s.readings {
		counts[r.kind] += len(r.got)
		if err := r.check(s.offsets); err != nil {
			s.t.Errorf("the %s of %s that began at %s %v", r.kind, r.topic, r.began.Format("15:04:05.000"), err)
		}
	}
	s.t.Logf("stored publications: %v; read: %v", s.begun, counts)
	for _, kind := range readingKinds {
		if counts[kind] == 0 {
			s.t.Errorf("no %s got a publication", kind)
		}
	}
}

// awaitReaders waits until all is acknowledged, and the readers that stay have the last publication of their topics.
func (s *storedTopics) awaitReaders() {
	missing := func() string {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.senders > 0 {
			return "a publication was never acknowledged"
		}
		for _, r := range s.readings {
			if r.stays && (len(r.got) == 0 || s.offsets[r.got[len(r.got)-1].numbered] != s.begun[r.topic]) {
				return fmt.Sprintf("a %s never got publication %d of %s", r.kind, s.begun[r.topic], r.topic)
			}
		}
		return ""
	}
	for deadline := time.Now().Add(gt.Patience); missing() != "" && time.Now().Before(deadline); {
		time.Sleep(100 * time.Millisecond)
	}
	if what := missing(); what != "" {
		s.t.Error(what)
	}
}
