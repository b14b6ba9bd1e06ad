package store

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
)

const (
	formatKey    = "signalbox.format"
	wantReplicas = 3
	// peerWait is how long a cluster gets to show a third server before a new stream settles for two.
	peerWait = 5 * time.Second
)

// stream is one JetStream stream of a deployment, named PREFIX_kind and holding the subjects under PREFIX.kind.
type stream struct {
	store *Store
	kind  string
	name  string
	root  string           // the subjects' common start, with its dot
	js    jetstream.Stream // not for Info, which races with every other use: call state
	mark  *mark            // nil with an external NATS

	acceptedHoles uint64 // see forbidHoles
}

func streamName(prefix, kind string) string { return prefix + "_" + kind }

// nameToken turns a client's name into one subject token. A hash has no character that NATS reads as syntax, and
// costs the server's index the same however long the name is.
func nameToken(name string) string {
	sum := sha256.Sum256([]byte(name))
	return base64.RawURLEncoding.EncodeToString(sum[:16])
}

// openStream opens the stream of the given kind, or creates it from config, in which it fills in the name, subjects,
// storage and replicas. Any number of nodes may do so at once.
func (s *Store) openStream(ctx context.Context, kind string, config jetstream.StreamConfig) (*stream, error) {
	st := &stream{store: s, kind: kind, name: streamName(s.opts.Prefix, kind), root: s.opts.Prefix + "." + kind + ".", acceptedHoles: math.MaxUint64}
	config.Name = st.name
	config.Subjects = []string{st.root + ">"}
	config.Storage = jetstream.FileStorage
	config.AllowDirect = true
	config.AllowAtomicPublish = true
	config.Metadata = map[string]string{formatKey: strconv.Itoa(formatVersion)}
	if err := st.open(ctx, config); err != nil {
		return nil, fmt.Errorf("open stream %s: %w", st.name, err)
	}
	return st, nil
}

func (st *stream) open(ctx context.Context, config jetstream.StreamConfig) (err error) {
	s := st.store
	if s.embedded != nil {
		if st.mark, err = s.embedded.dir.openMark(st.name+markSuffix, 0); err != nil {
			return err
		}
	}
	start := time.Now()
	err = s.retry(ctx, func(ctx context.Context) (err error) {
		st.js, err = s.js.Stream(ctx, st.name)
		if errors.Is(err, jetstream.ErrStreamNotFound) {
			st.js, err = st.create(ctx, config, time.Since(start) > peerWait)
		}
		if err == nil && st.js.CachedInfo().Cluster != nil && st.js.CachedInfo().Cluster.Leader == "" {
			return fmt.Errorf("%w: the stream has no leader", ErrUnavailable)
		}
		return err
	})
	if err != nil {
		return err
	}
	info := st.js.CachedInfo()
	if !info.Config.AllowAtomicPublish {
		return fmt.Errorf("it has no atomic batches: they need NATS 2.12 or later, and this is %s", s.nc.ConnectedServerVersion())
	}
	if err := checkFormat("it", info.Config.Metadata[formatKey]); err != nil {
		return err
	}
	if st.mark != nil {
		if err := st.mark.check(info.State.LastSeq); err != nil {
			return err
		}
	}
	return st.reconfigure(ctx, info.Config, config.MaxAge)
}

func (st *stream) create(ctx context.Context, config jetstream.StreamConfig, settle bool) (jetstream.Stream, error) {
	if st.mark != nil {
		// JetStream skips a stream whose description it cannot read, and a new one would take its place.
		if err := st.mark.check(0); err != nil {
			return nil, err
		}
	}
	js := st.store.js
	config.Replicas = wantReplicas
	created, err := js.CreateStream(ctx, config)
	switch code := apiCode(err); {
	case code == codeNotClustered:
		config.Replicas = 1
		created, err = js.CreateStream(ctx, config)
	case code == codeNoPeers && settle:
		config.Replicas = wantReplicas - 1
		created, err = js.CreateStream(ctx, config)
	}
	if errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
		return nil, fmt.Errorf("%w: another node is creating the stream", ErrUnavailable)
	}
	return created, err
}

// reconfigure brings an existing stream up to this node's expiry, if it has one, and to three replicas if the cluster has grown.
func (st *stream) reconfigure(ctx context.Context, config jetstream.StreamConfig, maxAge time.Duration) error {
	s := st.store
	if maxAge != 0 && config.MaxAge != maxAge {
		config.MaxAge, config.Duplicates = maxAge, 0
		err := s.retry(ctx, func(ctx context.Context) error {
			_, err := s.js.UpdateStream(ctx, config)
			return err
		})
		if err != nil {
			return err
		}
	}
	if have := config.Replicas; have < wantReplicas && s.nc.ConnectedClusterName() != "" {
		ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
		defer cancel()
		config.Replicas = wantReplicas
		if _, err := s.js.UpdateStream(ctx, config); err != nil {
			s.log.Warn("stream has fewer than three replicas", "stream", st.name, "replicas", have, "error", err)
		}
	}
	return nil
}
