package events_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// startPair starts two nodes that store the topics "h*" in three partitions. The first is the keeper.
func startPair(t *testing.T) [2]*gt.Node {
	url := natstest.Single(t).URL()
	option := func(c *gateway.Config) {
		c.Protocols, c.History.Partitions = []string{"events"}, 3
		c.Topics = []gateway.TopicRule{{Match: "h*", History: new(true), HistorySize: 100_000}, {Match: "*", Wildcards: new(true)}}
	}
	return [2]*gt.Node{gt.Start(t, gt.OnNATS(url), option), gt.Start(t, gt.OnNATS(url), option)}
}

// numbers is the last number that each topic has had. Each counts from 1.
type numbers map[string]int

// next returns an array's items that publish count more numbers to each of topics.
func (n numbers) next(count int, topics ...string) (items []string) {
	for _, topic := range topics {
		for range count {
			n[topic]++
			items = append(items, fmt.Sprintf(event, topic, n[topic]))
		}
	}
	return items
}

func array(items []string) string { return "[" + strings.Join(items, ",") + "]" }

// reader checks that a stream has each topic's numbers in order and once.
type reader struct {
	had numbers
	id  string
}

func (r *reader) read(t *testing.T, s *gt.Stream) {
	t.Helper()
	e := s.Next()
	var p struct {
		Topic string
		Data  int
	}
	if err := json.Unmarshal([]byte(e.Data), &p); err != nil || e.Name != "" || p.Data != r.had[p.Topic]+1 {
		t.Fatalf("got %+v after %s, having had %v", e, r.id, r.had)
	}
	r.had[p.Topic], r.id = p.Data, e.ID
}

func TestAPatternWithoutHistoryDoesNotSpoilAResumeOnAnIdleNode(t *testing.T) {
	nodes := startPair(t)
	const path = "/events?topic=h0&pattern=px.*"
	s, sent := nodes[0].Stream(path), numbers{}
	nodes[0].Admin(http.MethodPost, "/api/publish", array(sent.next(1, "h1", "h2", "h3", "h4", "h5", "h6", "h7", "h8")))
	publish(t, nodes[0].Target, 1, "h0")
	id := s.Expect(event, "h0", 1).ID
	publish(t, nodes[0].Target, 2, "h0")
	nodes[1].Stream(path, "Last-Event-ID", id).Expect(event, "h0", 2)
}

func TestEveryIDOfAnOvertakenBurstResumesExactly(t *testing.T) {
	nodes := startPair(t)
	quiet := []string{"h1", "h2", "h3", "h4", "h5", "h6", "h7", "h8"}
	// A feed counts each of these patterns as a subscriber, and so lets other topics overtake a short burst.
	path := "/events?pattern=h*"
	for i := range 200 {
		path += fmt.Sprintf("&pattern=[h%d]*", i)
	}
	witness, live := nodes[1].Stream(path), reader{had: numbers{}}
	sent, random := numbers{}, rand.New(rand.NewPCG(1, 2))
	var starts []reader
	for overtaken := 0; overtaken < 4; {
		if sent["ha"] > 90_000 {
			t.Fatal("no burst was overtaken")
		}
		var items []string
		for _, topic := range []string{"ha", "hb", "ha"} {
			items = append(append(items, sent.next(2000, topic)...), sent.next(1, quiet...)...)
		}
		if r := nodes[0].Admin(http.MethodPost, "/api/publish", array(items)); r.Status != http.StatusOK {
			t.Fatalf("got %+v", r)
		}
		for range items {
			live.read(t, witness)
			if lags := strings.Contains(live.id, "~"); random.IntN(3000) == 0 || lags && random.IntN(300) == 0 {
				starts = append(starts, reader{maps.Clone(live.had), live.id})
				if lags {
					overtaken++
				}
			}
		}
	}
	// Each reader breaks off again and again, and so also resumes from the ids of what it was replayed.
	for _, r := range starts {
		for !maps.Equal(r.had, sent) {
			s := nodes[random.IntN(2)].Stream("/events?pattern=h*", "Last-Event-ID", r.id)
			for left := 1 << random.IntN(14); left > 0 && !maps.Equal(r.had, sent); left-- {
				r.read(t, s)
			}
			s.Close()
		}
	}
}

func TestStreamsThatResumeDuringBurstsMissNothing(t *testing.T) {
	nodes := startPair(t)
	topics := []string{"ha", "hb", "hc", "hd", "he", "hf"}
	sent, random := numbers{}, rand.New(rand.NewPCG(3, 4))
	var bodies []string
	for range 60 {
		bodies = append(bodies, array(sent.next(1<<random.IntN(12), topics[random.IntN(len(topics))])))
	}
	published := make(chan struct{})
	go func() {
		defer close(published)
		for i, body := range bodies {
			if r, err := gt.TryDo(http.MethodPost, "http://"+nodes[i%2].Admins[0]+"/api/publish", body); err != nil || r.Status != http.StatusOK {
				t.Errorf("publishing got %+v, %v", r, err)
			}
		}
	}()
	defer func() { <-published }()
	paths := []string{"/events?last=1000000&pattern=h*", "/events?last=1000000&topic=" + strings.Join(topics, "&topic=")}
	for r := (reader{had: numbers{}}); !maps.Equal(r.had, sent); {
		s := nodes[random.IntN(2)].Stream(paths[random.IntN(2)], "Last-Event-ID", r.id)
		for left := 1 << random.IntN(13); left > 0 && !maps.Equal(r.had, sent); left-- {
			r.read(t, s)
		}
		s.Close()
	}
}
