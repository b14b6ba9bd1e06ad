package meta

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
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

// AllocateID returns an id that no running node has. This node holds it until the store closes.
//
// The counter alone gives no id twice, unless NATS loses it. So a node also listens on the subject PREFIX.node.ID for
// each of its ids. A new node passes over an id on which somebody listens, and two nodes that have the same id anyway
// hear each other there.
func (m *Meta) AllocateID(ctx context.Context) (uint64, error) {
	for {
		id, err := m.NextNodeID(ctx)
		if err != nil || !m.store.Shared() {
			return id, err
		}
		subject := fmt.Sprintf("%s.node.%d", m.store.Prefix, id)
		attempt, cancel := context.WithTimeout(ctx, claimTimeout)
		_, err = m.store.Request(attempt, &nats.Msg{Subject: subject})
		cancel()
		switch {
		case ctx.Err() != nil || errors.Is(err, store.ErrRefused):
			return 0, err
		case err != nil: // nobody holds the id; a wildcard subscriber turns "no responders" into a timeout
			m.watching.Do(func() { m.store.Go(m.watchStreams) })
			m.hold(id, subject)
			return id, nil
		}
		m.store.Logger.Error("NATS has lost the node counter: it gave out the id of a running node", "id", id)
	}
}

// hold answers for an id on its subject, and announces it there.
func (m *Meta) hold(id uint64, subject string) {
	const maxPending = 64
	s, tag := m.store, rand.Text() // tells this node's announcements from another's
	unsubscribe := s.Subscribe(subject, maxPending, func(msg *nats.Msg) {
		if msg.Reply != "" {
			_ = msg.Respond(nil) // if this fails, the two nodes hear each other later
		} else if string(msg.Data) != tag {
			s.Fail(fmt.Errorf("%w: NATS has lost the node counter, and another node has this node's id %d; restart this node", store.ErrDamaged, id))
		}
	})
	s.Go(func(ctx context.Context) {
		defer unsubscribe()
		for wait.Sleep(ctx, watchInterval) {
			if s.Connected() == nil {
				_ = s.NATS().Publish(subject, []byte(tag)) // the next round tries again
			}
		}
	})
}

// watchStreams looks at every open stream, which shows one that is gone or has been replaced.
func (m *Meta) watchStreams(ctx context.Context) {
	for wait.Sleep(ctx, watchInterval) {
		attempt, cancel := context.WithTimeout(ctx, store.AttemptTimeout)
		_, _ = m.store.Usage(attempt) // asked for its side effect: see log.Stream.info
		cancel()
	}
}
