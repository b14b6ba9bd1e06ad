package meta

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	// watchInterval is how often a node checks that the store is still its own.
	watchInterval = 2 * time.Second
	// claimTimeout is how long the holder of an id gets to answer.
	claimTimeout = time.Second
)

// Node allocates the ids of one running node.
//
// The counter alone gives no id twice, unless NATS loses it. So a node also listens on the subject PREFIX.node.ID for
// each of its ids. A new node passes over an id on which somebody listens, and two nodes that have the same id anyway
// hear each other there.
type Node struct {
	meta *Meta
	tag  string // tells this node's messages from another's

	mu  sync.Mutex
	ids []uint64
}

// Join returns a node with no id yet. On an external NATS it watches the store until that closes.
func (m *Meta) Join() *Node {
	n := &Node{meta: m, tag: rand.Text()}
	if m.store.Shared() {
		m.store.Go(n.watch)
	}
	return n
}

func (n *Node) subject(id uint64) string {
	return n.meta.store.Prefix + ".node." + strconv.FormatUint(id, 10)
}

// AllocateID returns an id that no running node has.
func (n *Node) AllocateID(ctx context.Context) (uint64, error) {
	for {
		id, err := n.meta.NextNodeID(ctx)
		if err != nil || !n.meta.store.Shared() {
			return id, err
		}
		attempt, cancel := context.WithTimeout(ctx, claimTimeout)
		_, err = n.meta.store.Request(attempt, &nats.Msg{Subject: n.subject(id)})
		cancel()
		switch {
		case ctx.Err() != nil || errors.Is(err, store.ErrRefused):
			return 0, err
		case err != nil: // nobody holds the id; a wildcard subscriber turns "no responders" into a timeout
			return id, n.hold(id)
		}
		n.meta.store.Logger.Error("NATS has lost the node counter: it gave out the id of a running node", "id", id)
	}
}

func (n *Node) hold(id uint64) error {
	s := n.meta.store
	const maxPending = 64
	unsubscribe, err := s.Subscribe(n.subject(id), maxPending, func(msg *nats.Msg) {
		if msg.Reply != "" {
			_ = msg.Respond(nil) // if this fails, the two nodes hear each other later
		} else if string(msg.Data) != n.tag {
			s.Fail(fmt.Errorf("%w: NATS has lost the node counter, and another node has this node's id %d; restart this node", store.ErrDamaged, id))
		}
	})
	if err != nil {
		return err
	}
	s.OnClose(unsubscribe)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.ids = append(n.ids, id)
	return nil
}

// watch announces the node's ids, and looks at every stream, which shows one that is gone or has been replaced.
func (n *Node) watch(ctx context.Context) {
	s := n.meta.store
	for wait.Sleep(ctx, watchInterval) {
		if s.Connected() != nil {
			continue
		}
		n.mu.Lock()
		for _, id := range n.ids {
			_ = s.NATS().Publish(n.subject(id), []byte(n.tag)) // the next round tries again
		}
		n.mu.Unlock()
		attempt, cancel := context.WithTimeout(ctx, store.AttemptTimeout)
		_, _ = s.Usage(attempt) // asked for its side effect: see log.Stream.info
		cancel()
	}
}
