package hub_test

import (
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// Other nodes know only the rule's glob, so that is the name under which they report a loss.
func TestALossUnderARulesGlobInterruptsTheClientsPatterns(t *testing.T) {
	h, g := startHub(t, func(c *gateway.Config) {
		c.Protocols = []string{"events"}
		c.Topics = []gateway.TopicRule{{Match: "px.*", Wildcards: new(true)}, {Match: "fx.*", Wildcards: new(true)}}
	})
	stream := g.Stream("/events?pattern=px.a*")
	names := h.Names()
	if len(names) != 1 || names[0].Text != "px.*" {
		t.Fatalf("the node wants %v", names)
	}
	h.InterruptRelayed(names...)
	if e := stream.Next(); e.Name != "error" {
		t.Fatalf("got %+v", e)
	}
	gt.Eventually(t, "the glob is given up", func() bool { return len(h.Names()) == 0 })
}

// BenchmarkWildcards' unit is a publication to one subscriber, while a client has a user's whole share of patterns.
// Each of those matches every topic.
func BenchmarkWildcards(b *testing.B) {
	settings := filepath.Join(b.TempDir(), "settings.toml")
	if err := os.WriteFile(settings, []byte("[[topic]]\nmatch = 'px.*'\nwildcards = true\n"), 0o600); err != nil {
		b.Fatal(err)
	}
	for _, topic := range []string{"chat.a", "px.a"} {
		for _, patterns := range []int{0, 1, 250} {
			b.Run(fmt.Sprintf("topic=%s,patterns=%d", topic, patterns), func(b *testing.B) {
				g := spawn(b, "--config", settings)
				if patterns > 0 {
					subscribeToPatterns(g.Target, patterns)
				}
				reader, sender := subscriber(g.Target, `"`+topic+`"`), open(g.Target, "/signal", 0)
				write := publications(burst, func(int) string { return topic })
				measure(b, g, burst, func() {
					sender.Send(write)
					sender.skip(1)
					reader.skip(burst)
				})
			})
		}
	}
}

func subscribeToPatterns(g *gt.Target, count int) {
	query := url.Values{}
	for i := range count {
		query.Add("pattern", fmt.Sprintf("*[a%d]*", i))
	}
	stream := g.Raw()
	_ = stream.SetDeadline(time.Time{})
	stream.Send("GET /events?" + query.Encode() + " HTTP/1.1\r\nHost: localhost\r\n\r\n")
	go func() { _, _ = io.Copy(io.Discard, stream) }()
	g.AwaitMetric("signalbox_subscriptions", float64(count))
}
