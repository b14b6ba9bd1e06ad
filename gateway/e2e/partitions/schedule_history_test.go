//go:build soak

package partitions

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/clustertest"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// historyFlags make the topic "kept" keep all that a schedule publishes.
var historyFlags = []string{"--history", "kept", "--history-size", "1000000"}

// keptTopic checks a topic with history. Its senders repeat each publication until it is
// acknowledged. So every reader must get every one, once, at the acknowledged offset.
type keptTopic struct {
	t           *testing.T
	stopSenders context.CancelFunc

	mu           sync.Mutex
	senders      int              // that have not stopped
	acknowledged map[int]numbered // by offset
	read         [][]numbered     // by reader
}

func startKeptTopic(t *testing.T, c *clustertest.Cluster) *keptTopic {
	var addrs, admins []string
	for _, node := range c.Nodes {
		addrs, admins = append(addrs, node.Addr), append(admins, node.Admins[0])
	}
	reading, stopReaders := context.WithCancel(context.Background())
	sending, stopSenders := context.WithCancel(reading)
	k := &keptTopic{t: t, stopSenders: stopSenders, senders: len(addrs), acknowledged: map[int]numbered{}, read: make([][]numbered, 2*len(addrs))}
	var clients sync.WaitGroup
	t.Cleanup(func() { stopReaders(); clients.Wait() })
	for i := range addrs {
		clients.Go(func() { k.send(sending, reading, i, admins) })
		clients.Go(func() { k.follow(reading, 2*i, addrs[i:i+1], time.Hour) })
		clients.Go(func() { k.follow(reading, 2*i+1, addrs, 3*time.Second) })
	}
	return k
}

// send begins no publication once sending has ended, and repeats the last for as long as running lasts.
func (k *keptTopic) send(sending, running context.Context, sender int, admins []string) {
	for n := 0; sending.Err() == nil; n++ {
		for m := (numbered{sender, n}); running.Err() == nil && !k.publish(m, admins[rand.IntN(len(admins))]); {
			time.Sleep(clientPause)
		}
		time.Sleep(clientPause)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.senders--
}

func (k *keptTopic) publish(m numbered, admin string) (acknowledged bool) {
	body := fmt.Sprintf(`{"topic":"kept","data":{"sender":%d,"n":%d}}`, m.Sender, m.N)
	r, err := gt.TryDo(http.MethodPost, "http://"+admin+"/api/publish", body, "Idempotency-Key", fmt.Sprint(m.Sender, "-", m.N))
	var answer struct{ Offset int }
	if err != nil || r.Status != http.StatusOK || json.Unmarshal([]byte(r.Body), &answer) != nil {
		return false
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if other, taken := k.acknowledged[answer.Offset]; taken {
		k.t.Errorf("%v and %v were both acknowledged at offset %d", other, m, answer.Offset)
	}
	k.acknowledged[answer.Offset] = m
	return true
}

// follow reads the topic from its start, on any of addrs, with streams that last hold at most.
func (k *keptTopic) follow(ctx context.Context, reader int, addrs []string, hold time.Duration) {
	for lastID := ""; ctx.Err() == nil; time.Sleep(clientPause) {
		stream, end := context.WithTimeout(ctx, hold)
		request, _ := http.NewRequestWithContext(stream, http.MethodGet, "http://"+addrs[rand.IntN(len(addrs))]+"/events?topic=kept&last=1000", nil)
		request.Close = true
		if lastID != "" {
			request.Header.Set("Last-Event-ID", lastID)
		}
		if response, err := http.DefaultClient.Do(request); err == nil {
			eachEvent(response.Body, func(event gt.Event) {
				k.got(reader, event)
				if event.ID != "" {
					lastID = event.ID
				}
			})
			_ = response.Body.Close()
		}
		end()
	}
}

func (k *keptTopic) got(reader int, event gt.Event) {
	if event.Name == "gap" {
		k.t.Errorf("%s reader %d of the history was told of a gap", time.Now().Format("15:04:05.000"), reader)
	}
	var m struct{ Data *numbered }
	_ = json.Unmarshal([]byte(event.Data), &m)
	if m.Data != nil {
		k.mu.Lock()
		defer k.mu.Unlock()
		k.read[reader] = append(k.read[reader], *m.Data)
	}
}

// finish stops the senders, and compares what each reader got with what was acknowledged.
func (k *keptTopic) finish() {
	k.stopSenders()
	gt.Eventually(k.t, "the last publications are acknowledged, and every reader has all", func() bool {
		k.mu.Lock()
		defer k.mu.Unlock()
		return k.senders == 0 && !slices.ContainsFunc(k.read, func(read []numbered) bool { return len(read) < len(k.acknowledged) })
	})
	k.mu.Lock()
	defer k.mu.Unlock()
	for reader, read := range k.read {
		for i, m := range read {
			if want, known := k.acknowledged[i+1]; !known || m != want {
				k.t.Errorf("reader %d got %v at offset %d; acknowledged there: %t, %v", reader, m, i+1, known, want)
				break
			}
		}
	}
	k.t.Logf("%d acknowledged publications with history", len(k.acknowledged))
	if len(k.acknowledged) == 0 {
		k.t.Error("nothing was published with history")
	}
}
