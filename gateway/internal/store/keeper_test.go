package store_test

import (
	"crypto/rand"
	"slices"
	"sync"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

// subscribe returns a function that waits until a message which it has sent itself reaches a subscription of k.
func subscribe(t *testing.T, k *store.Keeper, servers *natstest.NATS) (awaitMessage func()) {
	var heard sync.Map
	k.Subscribe("news", 100, func(msg *nats.Msg) { heard.Store(string(msg.Data), true) })
	return func() {
		t.Helper()
		sender, text := servers.Connect(), rand.Text()
		defer sender.Close()
		storetest.Await(t, "a message", func() bool {
			must(t, sender.Publish("news", []byte(text)))
			_, ok := heard.Load(text)
			return ok
		})
	}
}

// dial returns a second connection of a store on url, and whether that was up after each of its changes so far.
func dial(t *testing.T, url string) (k *store.Keeper, changes func() []bool) {
	var mu sync.Mutex
	var states []bool
	k, err := storetest.Open(t, store.Options{URL: url}).Dial(store.Role{Name: "test", OnChange: func(lost error) {
		mu.Lock()
		defer mu.Unlock()
		states = append(states, lost == nil)
	}})
	must(t, err)
	t.Cleanup(k.Close)
	return k, func() []bool {
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(states)
	}
}

func TestAKeeperTellsOfABreakAndOfItsEnd(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	k, changes := dial(t, server.URL())
	awaitMessage := subscribe(t, k, server)
	server.Restart(0)
	awaitMessage()
	storetest.Await(t, "up, down and up", func() bool { return slices.Equal(changes(), []bool{true, false, true}) })
}

// longGrace keeps a stopping server from closing its clients for longer than a test waits.
const longGrace = `lame_duck_grace_period: "10m", lame_duck_duration: "11m"`

func TestAKeeperLeavesAServerThatIsStoppingWithoutABreak(t *testing.T) {
	t.Parallel()
	cluster := natstest.Relayed(t, longGrace)
	k, changes := dial(t, cluster.URL())
	awaitMessage, first := subscribe(t, k, cluster), k.NATS()
	cluster.BeginLameDuck(slices.Index([]string{"n0", "n1", "n2"}, first.ConnectedServerName()))
	storetest.Await(t, "the first connection is closed", first.IsClosed)
	awaitMessage()
	if got := changes(); !slices.Equal(got, []bool{true, true}) {
		t.Errorf("up after each change: %v", got)
	}
}

func TestAKeeperLeavesAServerThatIsStoppingForOneThatItHasOnlyHeardOf(t *testing.T) {
	t.Parallel()
	cluster := natstest.Current.Cluster(t, longGrace)
	k, _ := dial(t, cluster.ServerURL(0))
	cluster.BeginLameDuck(0)
	storetest.Await(t, "another server", func() bool { return slices.Contains([]string{"n1", "n2"}, k.NATS().ConnectedServerName()) })
}
