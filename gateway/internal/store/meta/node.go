package meta

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	// nodeCounter is the subject of the highest id given out.
	nodeCounter = "node"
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
		id, err := m.RaiseNodeCounter(ctx, 1)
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

// watchStreams looks at every open stream, which shows one that is gone or has been replaced, and reads its leader's clock.
func (m *Meta) watchStreams(ctx context.Context) {
	for wait.Sleep(ctx, watchInterval) {
		attempt, cancel := context.WithTimeout(ctx, store.AttemptTimeout)
		_, _ = m.store.Usage(attempt) // asked for its side effects: see log.Stream.info
		cancel()
	}
}

// RaiseNodeCounter returns a number, from floor up, that no node of this deployment has had or will get. It may skip some.
func (m *Meta) RaiseNodeCounter(ctx context.Context, floor uint64) (id uint64, err error) {
	err = m.stream.Update(ctx, func(ctx context.Context) error {
		last, seq, err := m.readNodeCounter(ctx)
		if err != nil {
			return err
		}
		id = max(last+1, floor)
		_, err = m.stream.WriteReserved(ctx, log.After(seq, m.stream.Message(nodeCounter, strconv.AppendUint(nil, id, 10))))
		return err
	})
	return id, err
}

// readNodeCounter relies on the counter being the stream's first message. That tells a new counter from a damaged one,
// which JetStream also reports as not found.
func (m *Meta) readNodeCounter(ctx context.Context) (id, seq uint64, err error) {
	if state, err := m.stream.TryState(ctx); err != nil || state.LastSeq == 0 {
		return 0, 0, err
	}
	msg, err := m.stream.Last(ctx, nodeCounter)
	if log.IgnoreNotFound(err) != nil {
		return 0, 0, err
	}
	id, err = strconv.ParseUint(string(msg.Data), 10, 64)
	if err != nil {
		return 0, 0, fmt.Errorf("%w: the node counter in stream %s is unreadable (found %.20q)", store.ErrDamaged, m.stream.Name, msg.Data)
	}
	return id, msg.Seq, nil
}

// LastNodeID returns the highest number given out so far.
func (m *Meta) LastNodeID(ctx context.Context) (uint64, error) {
	return store.RetryValue(ctx, m.store, func(ctx context.Context) (uint64, error) {
		id, _, err := m.readNodeCounter(ctx)
		return id, err
	})
}
