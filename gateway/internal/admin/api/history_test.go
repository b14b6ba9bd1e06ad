package api_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func decode[T any](t *testing.T, body string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(body), &value); err != nil {
		t.Fatal(err, body)
	}
	return value
}

// receipt is the answer to a publication, or an item of its positions.
type receipt struct {
	ID        string
	Positions []*receipt
}

func onKept(n int) string { return fmt.Sprintf(`{"topic":"kept","data":%d}`, n+1) }

func expectOffsets(t *testing.T, g *gt.Target, want string) {
	t.Helper()
	page := decode[struct {
		Complete     bool
		Publications []struct{ Offset int }
	}](t, g.Admin(http.MethodGet, "/api/history/kept", "").Body)
	if got := fmt.Sprint(page.Publications); got != want || !page.Complete {
		t.Errorf("the history has %s, complete: %t; want %s", got, page.Complete, want)
	}
}

func TestRemovingAPublicationLeavesNoGap(t *testing.T) {
	t.Parallel()
	url := natstest.Single(t).URL()
	a, b := startPair(t, url, url)
	first := decode[receipt](t, publish(t, a, "", array(5, onKept), http.StatusOK)).Positions[0]
	for _, offset := range []string{"2", "5", "2", "1"} {
		gt.EqualJSON(t, a.Admin(http.MethodDelete, "/api/history/kept?offset="+offset, "").Body, `{"result":"ok"}`)
	}
	expectOffsets(t, b, "[{3} {4}]")
	s := b.Stream("/events?topic=kept&last_event_id=" + first.ID)
	s.Expect(onKept(2))
	s.Expect(onKept(3))
	expectNoMore(t, s, "kept", a)
	expectOffsets(t, b, "[{3} {4} {6}]")
}

func TestABadOffsetDeletesNothing(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, topicsOnly, withHistory)
	publish(t, g.Target, "", array(3, onKept), http.StatusOK)
	for status, queries := range map[int]string{
		http.StatusNotFound: "offset=4 offset=18446744073709551615",
		http.StatusBadRequest: "offset offset= offset=%20 offset=0 offset=-1 offset=%2B1 offset=1.0 offset=1,2 offset=undefined offset=%zz " +
			"offset=18446744073709551616 offset=&offset=1 offset=1&offset=2 Offset=1 offset[]=1 offset=1;x=2 =1 1 offset=1&limit=1",
	} {
		for query := range strings.FieldsSeq(queries) {
			if r := g.Admin(http.MethodDelete, "/api/history/kept?"+query, ""); r.Status != status || !strings.Contains(r.Body, "offset") {
				t.Errorf("%s got %d %s, want %d", query, r.Status, r.Body, status)
			}
		}
	}
	for _, offset := range []uint64{0, 4} {
		if err := g.RemovePublication(t.Context(), "kept", offset); !errors.Is(err, gateway.ErrNoPublication) {
			t.Errorf("offset %d got %v", offset, err)
		}
	}
	if err := g.RemovePublication(t.Context(), "plain", 1); !errors.Is(err, gateway.ErrNoHistory) {
		t.Errorf("a topic without history got %v", err)
	}
	expectOffsets(t, g.Target, "[{1} {2} {3}]")
	if err := g.RemovePublication(t.Context(), "kept", 2); err != nil {
		t.Fatal(err)
	}
	expectOffsets(t, g.Target, "[{1} {3}]")
}

// The topics spread over the partitions, and the node that answers has no subscriber.
func TestAStreamStartsAfterTheIDInAnAnswer(t *testing.T) {
	t.Parallel()
	url := natstest.Single(t).URL()
	a, b := startPair(t, url, url)
	const topics = 6
	on := func(topic int, data string) string { return fmt.Sprintf(`{"topic":"kept%d","data":%q}`, topic, data) }
	publish(t, b, "", array(topics, func(n int) string { return on(n, "old") }), http.StatusOK)
	first := decode[receipt](t, publish(t, a, "k", on(0, "first"), http.StatusOK))
	several := decode[receipt](t, publish(t, b, "", array(topics, func(n int) string { return on(n, "new") }), http.StatusOK))
	repeat := decode[receipt](t, publish(t, b, "k", on(0, "first"), http.StatusOK))
	publish(t, a, "", array(topics, func(n int) string { return on(n, "newest") }), http.StatusOK)

	b.Stream("/events?topic=kept0&last_event_id=" + repeat.ID).Expect(on(0, "new"))
	for n, position := range several.Positions {
		a.Stream(fmt.Sprintf("/events?topic=kept%d&last_event_id=%s", n, position.ID)).Expect(on(n, "newest"))
		// An id serves for other topics too. It may repeat what they had shortly before, but skips nothing.
		s := b.Stream(fmt.Sprintf("/events?topic=kept%d&last_event_id=%s", n, first.ID))
		event := s.Next()
		if n > 0 && event.Data == on(n, "old") {
			event = s.Next()
		}
		gt.EqualJSON(t, event.Data, on(n, "new"))
	}
}
