package release

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// keyedTopic has one publication for each of idempotencyKeys, with the key as its data. The first is in a snapshot only.
const keyedTopic = "chat.lobby"

var idempotencyKeys = []string{"early", "late é"}

type historyPage struct {
	Epoch        string                       `json:"epoch"`
	Offset       int                          `json:"offset"`
	Complete     bool                         `json:"complete"`
	Publications []map[string]json.RawMessage `json:"publications"`
}

func publish(t *testing.T, g *gt.Process, topic, data string, header ...string) (answer string) {
	t.Helper()
	return callAPI(t, g, "POST", "/api/publish", fmt.Sprintf(`{"topic":%q,"data":%q}`, topic, data), header...)
}

func readHistory(t *testing.T, g *gt.Process, topic string) historyPage {
	t.Helper()
	return decode[historyPage](t, callAPI(t, g, "GET", "/api/history/"+url.PathEscape(topic), ""))
}

// findHistories checks that each topic reads as it did in the release, with added publications at its end.
func findHistories(t *testing.T, g *gt.Process, s stored, added int) {
	t.Helper()
	if len(s.Histories) == 0 {
		t.Fatal("the release stored no history")
	}
	for topic, want := range s.Histories {
		got := readHistory(t, g, topic)
		if got.Offset != want.Offset+added || got.Complete != want.Complete || len(got.Publications) != len(want.Publications)+added {
			t.Fatalf("%q has %d publications up to offset %d, and complete is %v; want %d up to %d, and %v", topic,
				len(got.Publications), got.Offset, got.Complete, len(want.Publications)+added, want.Offset+added, want.Complete)
		}
		for i, publication := range want.Publications {
			for member, value := range publication { // it may have gained others
				gt.EqualJSON(t, string(got.Publications[i][member]), string(value))
			}
		}
		if (got.Epoch != want.Epoch) != s.restored {
			t.Errorf("%q has the epoch %s, and had %s; only a restore changes it", topic, got.Epoch, want.Epoch)
		}
	}
}

// findPositions checks that a reader and a publisher can go on from what the release told them.
func findPositions(t *testing.T, g *gt.Process, released answers) {
	t.Helper()
	stream := g.Stream("/events?topic="+keyedTopic, "Last-Event-ID", released.EventID)
	defer stream.Close()
	stream.Expect(`{"topic":%q,"data":%q}`, keyedTopic, idempotencyKeys[1])

	type receipt struct {
		Epoch  string
		Offset int
		Repeat bool
	}
	for i, key := range idempotencyKeys {
		got := decode[receipt](t, publish(t, g, keyedTopic, key, "Idempotency-Key", key))
		if want := (receipt{released.Histories[keyedTopic].Epoch, i + 1, true}); got != want {
			t.Errorf("repeating the key %q gave %+v, want %+v", key, got, want)
		}
		other := fmt.Sprintf(`{"topic":%q,"data":"other"}`, keyedTopic)
		if r := g.Admin("POST", "/api/publish", other, "Idempotency-Key", key); r.Status != http.StatusUnprocessableEntity {
			t.Errorf("the key %q with other content gave %+v", key, r)
		}
	}
}
