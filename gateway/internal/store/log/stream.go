// Package log is what all stored things share: JetStream streams that one appends to, reads and follows.
package log

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

const (
	// FormatKey is where a stream's metadata has the format version.
	FormatKey    = "signalbox.format"
	wantReplicas = 3
	// peerWait is how long a cluster gets to show a third server before a new stream settles for two.
	peerWait = 5 * time.Second
)

// Stream is one JetStream stream of a deployment, named PREFIX_kind and holding the subjects under PREFIX.kind.
type Stream struct {
	Kind string
	Name string
	// Root starts every subject, and ends in a dot.
	Root string
	// JS is for purging and for CachedInfo. Its Info races with every other use, so call State instead.
	JS jetstream.Stream

	store *store.Store
	mark  *store.Mark // nil with an external NATS

	acceptedHoles uint64 // see ForbidHoles
}

// StreamName returns the name of a deployment's stream of the given kind.
func StreamName(prefix, kind string) string { return prefix + "_" + kind }

// Token turns a client's name into one subject token. A hash has no character that NATS reads as syntax, and
// costs the server's index the same however long the name is.
func Token(name string) string {
	sum := sha256.Sum256([]byte(name))
	return base64.RawURLEncoding.EncodeToString(sum[:16])
}

// Open opens the stream of the given kind, or creates it from config, in which it fills in the name, subjects,
// storage and replicas. Any number of nodes may do so at once.
func Open(ctx context.Context, s *store.Store, kind string, config jetstream.StreamConfig) (*Stream, error) {
	st := &Stream{store: s, Kind: kind, Name: StreamName(s.Prefix, kind), Root: s.Prefix + "." + kind + ".", acceptedHoles: math.MaxUint64}
	config.Name = st.Name
	config.Subjects = []string{st.Root + ">"}
	config.Storage = jetstream.FileStorage
	config.AllowDirect = true
	config.AllowAtomicPublish = true
	config.Metadata = map[string]string{FormatKey: strconv.Itoa(store.FormatVersion)}
	if err := st.open(ctx, config); err != nil {
		return nil, fmt.Errorf("open stream %s: %w", st.Name, err)
	}
	return st, nil
}

func (st *Stream) open(ctx context.Context, config jetstream.StreamConfig) (err error) {
	s := st.store
	if st.mark, err = s.OpenMark(st.Name+store.MarkSuffix, 0); err != nil {
		return err
	}
	start := time.Now()
	err = s.Retry(ctx, func(ctx context.Context) (err error) {
		st.JS, err = s.JetStream.Stream(ctx, st.Name)
		if errors.Is(err, jetstream.ErrStreamNotFound) {
			st.JS, err = st.create(ctx, config, time.Since(start) > peerWait)
		}
		if err == nil && st.JS.CachedInfo().Cluster != nil && st.JS.CachedInfo().Cluster.Leader == "" {
			return fmt.Errorf("%w: the stream has no leader", store.ErrUnavailable)
		}
		return err
	})
	if err != nil {
		return err
	}
	info := st.JS.CachedInfo()
	if !info.Config.AllowAtomicPublish {
		return fmt.Errorf("it has no atomic batches: they need NATS 2.12 or later, and this is %s", s.Conn.ConnectedServerVersion())
	}
	if err := store.CheckFormat("it", info.Config.Metadata[FormatKey]); err != nil {
		return err
	}
	if err := st.mark.Check(info.State.LastSeq); err != nil {
		return err
	}
	return st.reconfigure(ctx, info.Config, config.MaxAge)
}

func (st *Stream) create(ctx context.Context, config jetstream.StreamConfig, settle bool) (jetstream.Stream, error) {
	// JetStream skips a stream whose description it cannot read, and a new one would take its place.
	if err := st.mark.Check(0); err != nil {
		return nil, err
	}
	js := st.store.JetStream
	config.Replicas = wantReplicas
	created, err := js.CreateStream(ctx, config)
	switch code := store.APICode(err); {
	case code == store.CodeNotClustered:
		config.Replicas = 1
		created, err = js.CreateStream(ctx, config)
	case code == store.CodeNoPeers && settle:
		config.Replicas = wantReplicas - 1
		created, err = js.CreateStream(ctx, config)
	}
	if errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
		return nil, fmt.Errorf("%w: another node is creating the stream", store.ErrUnavailable)
	}
	return created, err
}

// reconfigure brings an existing stream up to this node's expiry, if it has one, and to three replicas if the cluster has grown.
func (st *Stream) reconfigure(ctx context.Context, config jetstream.StreamConfig, maxAge time.Duration) error {
	s := st.store
	if maxAge != 0 && config.MaxAge != maxAge {
		config.MaxAge, config.Duplicates = maxAge, 0
		err := s.Retry(ctx, func(ctx context.Context) error {
			_, err := s.JetStream.UpdateStream(ctx, config)
			return err
		})
		if err != nil {
			return err
		}
	}
	if have := config.Replicas; have < wantReplicas && s.Conn.ConnectedClusterName() != "" {
		ctx, cancel := context.WithTimeout(ctx, store.AttemptTimeout)
		defer cancel()
		config.Replicas = wantReplicas
		if _, err := s.JetStream.UpdateStream(ctx, config); err != nil {
			s.Logger.Warn("stream has fewer than three replicas", "stream", st.Name, "replicas", have, "error", err)
		}
	}
	return nil
}
