// Command features uses each feature of the Centrifuge protocol through
// centrifuge-go, and fails if one does not work.
//
// Usage: features SOCKET_URL BACK_END_URL
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/url"
	"os"
	"sync/atomic"
	"time"

	"github.com/centrifugal/centrifuge-go"
)

const patience = 30 * time.Second

func main() {
	log.SetFlags(log.Lshortfile)
	chat()
	refusals()
	renewal()
}

func chat() {
	ctx := context.Background()
	// Ann starts with an expired token, which the SDK replaces by itself.
	ann := join(centrifuge.Config{
		Token:    mint(user("ann"), "-1s"),
		GetToken: func(centrifuge.ConnectionTokenEvent) (string, error) { return mint(user("ann"), ""), nil },
	}, "room", centrifuge.SubscriptionConfig{JoinLeave: true})
	ann.expect("subscribed, recovered false", `join ann {"name":"ann"}`)
	bob := join(centrifuge.Config{Token: mint(user("bob"), "")}, "room", centrifuge.SubscriptionConfig{})
	bob.expect("subscribed, recovered false")
	ann.expect(`join bob {"name":"bob"}`)

	must(bob.room.Publish(ctx, []byte(`{"text":"hi"}`)))
	ann.expect(`1: {"text":"hi"} from bob`)
	bob.expect(`1: {"text":"hi"} from bob`)
	same(len(must(ann.room.Presence(ctx)).Clients), 2)
	same(must(ann.room.PresenceStats(ctx)).NumUsers, 2)

	check(bob.client.Disconnect())
	bob.expect("disconnected 0")
	ann.expect("leave bob")
	must(ann.room.Publish(ctx, []byte(`"missed"`)))
	check(bob.client.Connect())
	bob.expect("subscribed, recovered true", `2: "missed" from ann`)
	newest := must(bob.room.History(ctx, centrifuge.WithHistoryLimit(1), centrifuge.WithHistoryReverse(true)))
	same(string(newest.Publications[0].Data), `"missed"`)
}

func refusals() {
	bob := join(centrifuge.Config{Token: mint(user("bob"), "")}, "private", centrifuge.SubscriptionConfig{})
	bob.expect("unsubscribed 103")
	_, err := bob.client.RPC(context.Background(), "method", []byte("{}"))
	refusal, ok := errors.AsType[*centrifuge.Error](err)
	same(ok && refusal.Code == 108, true)

	join(centrifuge.Config{Token: "nonsense"}, "room", centrifuge.SubscriptionConfig{}).expect("disconnected 3500")
	protobuf := centrifuge.NewProtobufClient(os.Args[1], centrifuge.Config{})
	follow(protobuf, "room", centrifuge.SubscriptionConfig{}).expect("disconnected 3506")
}

// renewal stays on one socket and one subscription past the expiry of both first tokens.
// A renewal has the last quarter of a token's life, which must be enough for a busy machine.
func renewal() {
	var fetched atomic.Int32
	renewing := func(claims string) func() (string, error) {
		life := "20s"
		return func() (string, error) {
			fetched.Add(1)
			token := mint(claims, life)
			life = ""
			return token, nil
		}
	}
	connection, subscription := renewing(`{"sub":"eve"}`), renewing(`{"sub":"eve","channel":"eves"}`)
	eve := join(centrifuge.Config{GetToken: func(centrifuge.ConnectionTokenEvent) (string, error) { return connection() }}, "eves",
		centrifuge.SubscriptionConfig{GetToken: func(centrifuge.SubscriptionTokenEvent) (string, error) { return subscription() }})
	eve.expect("subscribed, recovered false")
	time.Sleep(21500 * time.Millisecond)
	same(len(eve.events), 0)
	same(eve.room.State(), centrifuge.SubStateSubscribed)
	same(fetched.Load(), 4)
}

// member is a client with one subscription, and what has happened to them.
type member struct {
	client *centrifuge.Client
	room   *centrifuge.Subscription
	events chan string
}

func join(config centrifuge.Config, channel string, options centrifuge.SubscriptionConfig) member {
	config.ReadTimeout, config.HandshakeTimeout = patience, patience
	return follow(centrifuge.NewJsonClient(os.Args[1], config), channel, options)
}

func follow(client *centrifuge.Client, channel string, options centrifuge.SubscriptionConfig) member {
	m := member{client, must(client.NewSubscription(channel, options)), make(chan string, 100)}
	note := func(format string, args ...any) { m.events <- fmt.Sprintf(format, args...) }
	client.OnDisconnected(func(e centrifuge.DisconnectedEvent) { note("disconnected %d", e.Code) })
	m.room.OnSubscribed(func(e centrifuge.SubscribedEvent) { note("subscribed, recovered %v", e.Recovered) })
	m.room.OnUnsubscribed(func(e centrifuge.UnsubscribedEvent) { note("unsubscribed %d", e.Code) })
	m.room.OnJoin(func(e centrifuge.JoinEvent) { note("join %s %s", e.User, e.ConnInfo) })
	m.room.OnLeave(func(e centrifuge.LeaveEvent) { note("leave %s", e.User) })
	m.room.OnPublication(func(e centrifuge.PublicationEvent) { note("%d: %s from %s", e.Offset, e.Data, e.Info.User) })
	check(m.room.Subscribe())
	_ = client.Connect() // the events say how it went
	return m
}

func (m member) expect(events ...string) {
	for _, want := range events {
		select {
		case got := <-m.events:
			same(got, want)
		case <-time.After(patience):
			log.Panicf("no %q", want)
		}
	}
}

func user(name string) string {
	return fmt.Sprintf(`{"sub":%q,"info":{"name":%[1]q},"signalbox":{"subscribe":["room"],"publish":["room"]}}`, name)
}

func mint(claims, life string) string {
	response, err := http.Get(os.Args[2] + "/token?" + url.Values{"claims": {claims}, "life": {life}}.Encode())
	if err != nil {
		log.Panic(err)
	}
	defer response.Body.Close()
	return string(must(io.ReadAll(response.Body)))
}

func same[T comparable](got, want T) {
	if got != want {
		log.Panicf("got %v, want %v", got, want)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}
