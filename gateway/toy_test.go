package gateway_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/coder/websocket"
	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/codec/claim"
	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

const toySecret = "a secret of the toy protocol's test, long enough"

func startToyNode(t *testing.T, options ...gt.Option) *gt.Node {
	n := gt.New(t, append(options, func(c *gateway.Config) {
		c.Auth.Secret = toySecret
		c.History.Topics, c.History.Size = []string{"room"}, 1000
		c.Presence.Topics = []string{"room"}
	})...)
	n.AddProtocol("/toy", toyRoute)
	n.Serve()
	return n
}

func toyToken(t *testing.T, user string) string {
	set := claim.Set{Signalbox: &claim.Signalbox{Subscribe: []string{"room", "plain"}, Publish: []string{"room", "plain"}}}
	set.Subject = user
	token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, set).SignedString([]byte(toySecret))
	if err != nil {
		t.Fatal(err)
	}
	return token
}

type toyClient struct {
	*gt.Socket
	t *testing.T
}

func dialToy(t *testing.T, n *gt.Node, user string) toyClient {
	return toyClient{n.Dial("/toy?access_token=" + toyToken(t, user)), t}
}

func (c toyClient) send(f toyFrame) { c.SendBinary(f.append(nil)) }

func (c toyClient) expect(frames ...toyFrame) {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(c.t.Context(), gt.Patience)
	defer cancel()
	for _, want := range frames {
		kind, data, err := c.Conn.Read(ctx)
		if got, _ := parseToyFrame(data); err != nil || kind != websocket.MessageBinary || got != want {
			c.t.Fatalf("got %v %.100q, %v; want %.100q", kind, data, err, want.append(nil))
		}
	}
}

func TestAProtocolFromOutsideTheHubGetsHistoryPresenceAndGrants(t *testing.T) {
	t.Run("one node", func(t *testing.T) {
		n := startToyNode(t)
		testToy(t, n, n)
	})
	t.Run("two nodes", func(t *testing.T) {
		onNATS := gt.OnNATS(natstest.Single(t).URL())
		first, second := startToyNode(t, onNATS), startToyNode(t, onNATS)
		first.AwaitMetric("signalbox_cluster_nodes", 2)
		second.AwaitMetric("signalbox_cluster_nodes", 2)
		testToy(t, first, second)
	})
}

func testToy(t *testing.T, first, second *gt.Node) {
	const stored = 200 // many pages
	payload := func(offset uint64) string { return fmt.Sprint("\xff\x00", offset, strings.Repeat("\xfe", 100)) }
	publication := func(offset uint64) toyFrame { return toyFrame{toyPublication, offset, "room", payload(offset)} }
	joined := func(user string) toyFrame { return toyFrame{op: toyJoin, topic: "room", body: user} }

	ann := dialToy(t, first, "ann")
	ann.send(toyFrame{op: toySubscribe, topic: "room"})
	ann.expect(toyFrame{op: toySubscribe, topic: "room"}, joined("ann"))
	for offset := uint64(1); offset <= stored; offset++ {
		ann.send(toyFrame{op: toyPublish, topic: "room", body: payload(offset)})
		ann.expect(publication(offset), toyFrame{op: toyPublish, number: offset, topic: "room"})
	}

	// A late subscriber gets what it has missed, byte for byte, and then its own join.
	bob := dialToy(t, second, "bob")
	bob.send(toyFrame{op: toySubscribe, number: 10, topic: "room"})
	bob.expect(toyFrame{op: toySubscribe, number: stored, topic: "room"})
	for offset := uint64(11); offset <= stored; offset++ {
		bob.expect(publication(offset))
	}
	bob.expect(joined("bob"))
	ann.expect(joined("bob"))

	// It shares the topic with the built-in protocols.
	peer := second.Dial("/peers?access_token=" + toyToken(t, "cy"))
	peer.Send(`{"type":6,"topic":"room","data":"from JSON"}`)
	fromJSON := toyFrame{toyPublication, stored + 1, "room", "from JSON"}
	ann.expect(fromJSON)
	bob.expect(fromJSON)

	// Once a subscription is answered, every node knows of it.
	bob.send(toyFrame{op: toySubscribe, topic: "plain"})
	bob.expect(toyFrame{op: toySubscribe, topic: "plain"})
	ann.send(toyFrame{op: toyPublish, topic: "plain", body: payload(0)})
	ann.expect(toyFrame{op: toyPublish, topic: "plain"})
	bob.expect(toyFrame{op: toyPublication, topic: "plain", body: payload(0)})

	bob.send(toyFrame{op: toySubscribe, topic: "secret"})
	bob.expect(toyFrame{op: toyError, topic: "secret", body: `the token does not allow subscribing to "secret"`})
	bob.send(toyFrame{op: toyPublish, topic: "secret"})
	bob.expect(toyFrame{op: toyError, topic: "secret", body: `the token does not allow publishing to "secret"`})

	_ = bob.Conn.CloseNow()
	ann.expect(toyFrame{op: toyLeave, topic: "room", body: "bob"})
}
