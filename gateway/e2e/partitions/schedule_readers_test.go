//go:build soak

package partitions

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

const (
	steadyStream = "stream on one node"
	movingStream = "stream that moves"
	priceStream  = "stream of the price"
	newcomer     = "first subscriber"
	returner     = "stream from a receipt"
	randomPage   = "page"
	wholeHistory = "whole history"
)

// quietPause is long enough for a node to stop following a partition that it does not use.
const quietPause = 4 * time.Second

// longestSetback is the longest fault, and the time in which a node gets over it.
const longestSetback = 40 * time.Second

var readingKinds = []string{steadyStream, movingStream, priceStream, newcomer, returner, randomPage, wholeHistory}

// reading is what one reader got of one topic. It is checked at the end, when the offsets of all publications are known.
type reading struct {
	kind, topic string
	began       time.Time
	// The first publication must have an offset from lowest to highest.
	lowest, highest int
	stays           bool // until it has the last publication
	got             []arrival
	gaps            int // that it has been told of
}

type arrival struct {
	numbered
	gaps int // the reading's, at that time
}

func (r *reading) check(offsets map[numbered]int) error {
	lowest, highest, skips := r.lowest, r.highest, 0
	for _, a := range r.got {
		offset, known := offsets[a.numbered]
		if offset > highest && r.kind != priceStream {
			skips++
		}
		switch {
		case !known:
			return fmt.Errorf("got %v, which was not acknowledged", a.numbered)
		case offset < lowest, skips > a.gaps:
			return fmt.Errorf("got offset %d, want %d to %d", offset, lowest, highest)
		}
		lowest, highest = offset+1, offset+1
	}
	return nil
}

// newReading returns a reading that starts after an offset.
func (s *storedTopics) newReading(kind, topic string, after int) *reading {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := &reading{kind: kind, topic: topic, began: time.Now(), lowest: after + 1, highest: after + 1}
	s.readings = append(s.readings, r)
	return r
}

func (s *storedTopics) got(r *reading, data storedData) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if data != dataOf(data.numbered) {
		s.t.Errorf("a %s got %v with other content: %.40q", r.kind, data.numbered, data.Filler)
	}
	r.got = append(r.got, arrival{data.numbered, r.gaps})
}

func (s *storedTopics) gap(r *reading) {
	r.gaps++
	if !strings.HasPrefix(r.topic, "brief.") {
		s.t.Errorf("%s a %s was told of a gap in %s", time.Now().Format("15:04:05.000"), r.kind, r.topic)
	}
}

// anyReceipt returns one of a topic's receipts, or the zero one if it has none yet.
func (s *storedTopics) anyReceipt(topic string) receipt {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.receipts[topic]) == 0 {
		return receipt{}
	}
	return anyOf(s.receipts[topic])
}

func (s *storedTopics) countOf(topic string) (acknowledged, begun int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.receipts[topic]), s.begun[topic]
}

// countBefore returns how many of a topic's publications had been acknowledged at a time.
func (s *storedTopics) countBefore(topic string, at time.Time) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	count, _ := slices.BinarySearchFunc(s.receipts[topic], at, func(r receipt, at time.Time) int { return r.arrived.Compare(at) })
	return count
}

func (s *storedTopics) startReaders(ctx context.Context) {
	repeat := func(pause time.Duration, visit func()) {
		s.clients.Go(func() {
			for ctx.Err() == nil {
				visit()
				select {
				case <-ctx.Done():
				case <-time.After(pause):
				}
			}
		})
	}
	for i := range s.addrs {
		steady, moving := s.newFollower(steadyStream), s.newFollower(movingStream)
		repeat(clientPause, func() { s.listen(ctx, steady, s.addrs[i], time.Hour) })
		repeat(clientPause, func() { s.listen(ctx, moving, anyOf(s.addrs), 3*time.Second) })
		repeat(clientPause, func() { s.watchPrice(ctx, s.addrs[i]) })
	}
	repeat(clientPause, func() { s.readAnyPage() })
	repeat(2*time.Second, func() { s.returnTo(ctx, anyOf(s.busy)) })
	repeat(quietPause, func() { s.visitQuietTopic(ctx) })
}

// follower is an EventSource.
type follower struct {
	readings map[string]*reading // by topic
	query    url.Values
	lastID   string
	opened   func() // if set, is called when the response begins
}

func follow(lastID string, readings ...*reading) *follower {
	f := &follower{readings: map[string]*reading{}, query: url.Values{}, lastID: lastID}
	for _, r := range readings {
		f.readings[r.topic] = r
		f.query.Add("topic", r.topic)
	}
	return f
}

// newFollower reads all busy topics from their start to their end.
func (s *storedTopics) newFollower(kind string) *follower {
	var readings []*reading
	for _, topic := range s.busy {
		r := s.newReading(kind, topic, 0)
		r.stays = true
		readings = append(readings, r)
	}
	f := follow("", readings...)
	f.query.Set("last", "1000000")
	return f
}

// listen reads one stream, for hold at most.
func (s *storedTopics) listen(ctx context.Context, f *follower, addr string, hold time.Duration) {
	ctx, end := context.WithTimeout(ctx, hold)
	defer end()
	request, _ := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+addr+"/events?"+f.query.Encode(), nil)
	request.Close = true
	if f.lastID != "" {
		request.Header.Set("Last-Event-ID", f.lastID)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK && f.opened != nil {
		f.opened()
	}
	eachEvent(response.Body, func(event gt.Event) {
		var m struct {
			Topic string
			Data  *storedData
		}
		_ = json.Unmarshal([]byte(event.Data), &m)
		if event.Name == "gap" {
			s.gap(f.readings[m.Topic])
		} else if m.Data != nil {
			s.got(f.readings[m.Topic], *m.Data)
		}
		if event.ID != "" {
			f.lastID = event.ID
		}
	})
}

// watchPrice must get the newest acknowledged price or a later one, and stay up to date.
func (s *storedTopics) watchPrice(ctx context.Context, addr string) {
	acknowledged, _ := s.countOf(s.price)
	r := s.newReading(priceStream, s.price, acknowledged-1)
	stays := func(value bool) {
		s.mu.Lock()
		defer s.mu.Unlock()
		r.stays = value
	}
	stays(true)
	defer stays(false)
	s.listen(ctx, follow("", r), addr, time.Hour)
}

// returnTo starts a stream at the id in the answer to some earlier publish.
func (s *storedTopics) returnTo(ctx context.Context, topic string) {
	if from := s.anyReceipt(topic); from.Offset > 0 {
		s.listen(ctx, follow(from.ID, s.newReading(returner, topic, from.Offset)), anyOf(s.addrs), 300*time.Millisecond)
	}
}

// visitQuietTopic subscribes on a node that has probably stopped following the topic's partition.
func (s *storedTopics) visitQuietTopic(ctx context.Context) {
	if rand.IntN(3) == 0 {
		s.returnTo(ctx, s.quiet)
		return
	}
	// A node that a fault has set back passes on what it has missed, to new subscribers too. One that has slept does not.
	r := s.newReading(newcomer, s.quiet, s.countBefore(s.quiet, time.Now().Add(-longestSetback)))
	f := follow("", r)
	f.opened = func() { // from now on it is owed every publication
		_, begun := s.countOf(s.quiet)
		r.highest = begun + 1
	}
	s.listen(ctx, f, anyOf(s.addrs), 2*time.Second)
}

// readPage adds a page of /api/history to r, and returns the offset that the next comes after, or 0 at the end.
func (s *storedTopics) readPage(r *reading, admin string, after, limit int) (next int, err error) {
	acknowledged, _ := s.countOf(r.topic)
	answer, err := gt.TryDo(http.MethodGet, fmt.Sprintf("http://%s/api/history/%s?after=%d&limit=%d", admin, r.topic, after, limit), "")
	var page struct {
		Offset, Next int
		Complete     bool
		Publications []struct{ Data storedData }
	}
	if err != nil {
		return 0, err
	}
	if answer.Status != http.StatusOK || json.Unmarshal([]byte(answer.Body), &page) != nil {
		return 0, fmt.Errorf("reading %s got %d %.200s", r.topic, answer.Status, answer.Body)
	}
	if page.Offset < acknowledged {
		s.t.Errorf("a read of %s ends at offset %d, after %d were acknowledged", r.topic, page.Offset, acknowledged)
	}
	if !page.Complete {
		s.gap(r)
	}
	for _, p := range page.Publications {
		s.got(r, p.Data)
	}
	return page.Next, nil
}

func (s *storedTopics) readAnyPage() {
	topic := anyOf(s.busy)
	after := s.anyReceipt(topic).Offset
	_, _ = s.readPage(s.newReading(randomPage, topic, after), anyOf(s.admins), after, 20) // a node may be down
}

// readWhole reads a topic to its end, once the faults and the senders have stopped.
func (s *storedTopics) readWhole(admin, topic string) {
	r := s.newReading(wholeHistory, topic, 0)
	for after, more := 0, true; more; more = after > 0 {
		var err error
		after, err = s.readPage(r, admin, after, 1000)
		if err != nil {
			s.t.Error(err)
		}
	}
	if len(r.got) == 0 || s.offsets[r.got[len(r.got)-1].numbered] != s.begun[topic] {
		s.t.Errorf("%s has %d publications, which do not end with number %d", topic, len(r.got), s.begun[topic])
	}
}
