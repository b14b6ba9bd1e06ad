package interop

import (
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

func withWildcards(c *gateway.Config) {
	c.Compression = true
	c.Topics = []gateway.TopicRule{{Match: "px.*", Wildcards: new(true), History: new(true)}}
}

func TestTheSDKsTellAPatternsTopicsApart(t *testing.T) {
	withEachSDK(t, func(t *testing.T, s sdk) {
		g := gt.Start(t, withWildcards)
		c := s.start(t, sdkPlan{URL: centrifugeURL(g.Addr), Channels: []sdkChannel{{Name: "px.*"}, {Name: "px.a"}}})
		c.await(2, "subscribed")
		g.Admin(http.MethodPost, "/api/publish", `[{"topic":"px.a","data":1},{"topic":"px.b","data":2}]`)
		want := []sdkEvent{
			{Kind: "publication", Channel: "px.a", Offset: 1},
			{Kind: "publication", Channel: "px.*", Topic: "px.a"},
			{Kind: "publication", Channel: "px.*", Topic: "px.b"},
		}
		for len(want) > 0 {
			select {
			case e := <-c.events:
				i := slices.Index(want, e)
				if i < 0 {
					t.Fatalf("got %+v while waiting for %+v", e, want)
				}
				want = slices.Delete(want, i, i+1)
			case <-time.After(gt.Patience):
				t.Fatalf("still waiting for %+v", want)
			}
		}
	})
}

func TestAnEventSourceResumesAPattern(t *testing.T) {
	t.Parallel()
	const event = `{"topic":"px.%d","data":1}`
	g := gt.Start(t, withWildcards, func(c *gateway.Config) { c.History.Topics = []string{"chat"} })
	link := relay.New(t, g.Addr)
	r := readWith(t, "eventsource", link.Addr+"/events?pattern=*", event)
	r.expect("opened")
	for n, drops := range []bool{false, true, false} {
		if drops {
			link.BlackHole()
		}
		g.Admin(http.MethodPost, "/api/publish", `{"topic":"chat","data":1}`)
		g.Admin(http.MethodPost, "/api/publish", fmt.Sprintf(event, n))
		if drops {
			link.Cut()
			link.Heal()
		}
		r.expect(fmt.Sprintf(event, n))
	}
}
