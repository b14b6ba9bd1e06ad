// Package log is what all stored things share: JetStream streams that one appends to, reads and follows.
package log

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

const (
	// FormatKey is where a stream's metadata has the format version.
	FormatKey = "signalbox.format"
	// idKey is where it has a random id, which tells the stream from a later one of the same name.
	idKey = "signalbox.id"
	// shortestWindow is the least duplicate window that JetStream takes. The store does not use the window, and at
	// each start JetStream reads every message inside it.
	shortestWindow = 100 * time.Millisecond
	wantReplicas   = 3
	// peerWait is how long a cluster gets to show a third server before a new stream settles for two.
	peerWait = 5 * time.Second
)

// repairable lists the streams that their owner can write again, or do without. If one has lost its end, the store
// goes on, and [Stream.All] reports the damage.
var repairable = []string{"revocations", "revocations_copy", "keys"}

// kinds lists every stream that a deployment can have, apart from [HistoryKinds]. [Open] takes no other.
var kinds = append([]string{store.MetaKind, "document", "snapshots", "queues", "subscribers", "history", "history_snapshots"}, repairable...)

// MaxPartitions is the most partitions that the history can have.
const MaxPartitions = 16

// PartitionKinds names the streams of one partition of the history.
type PartitionKinds struct{ Log, Pages, Snapshots string }

// HistoryKinds returns the kinds of a partition's streams.
func HistoryKinds(partition int) PartitionKinds {
	log := "history" + strconv.Itoa(partition)
	return PartitionKinds{Log: log, Pages: log + "_pages", Snapshots: log + "_snapshots"}
}

func (k PartitionKinds) all() []string { return []string{k.Log, k.Pages, k.Snapshots} }

func isKind(kind string) bool {
	for i := range MaxPartitions {
		if slices.Contains(HistoryKinds(i).all(), kind) {
			return true
		}
	}
	return slices.Contains(kinds, kind)
}

// Stream is one JetStream stream of a deployment, named PREFIX_kind and holding the subjects under PREFIX.kind.
type Stream struct {
	Kind string
	Name string
	// Root starts every subject, and ends in a dot.
	Root string
	// Config is the stream's configuration when it was opened.
	Config jetstream.StreamConfig
	// Cluster names the NATS cluster that holds the stream. It is empty on a single server.
	Cluster string

	store      *store.Store
	mark       *store.Mark // nil with an external NATS
	replicated atomic.Bool
	distant    atomic.Bool // a leaf node may lie between it and this node
	clock      atomic.Pointer[clockReading]
	keptRoom   atomic.Int64 // see Snapshots.KeepRoom
	barrier    rounds

	endRounds    rounds
	confirmedEnd atomic.Uint64 // the stream's last sequence, as the latest of endRounds found it
}

// Token turns a client's name into one subject token. A hash has no character that NATS reads as syntax, and
// costs the server's index the same however long the name is.
func Token(name string) string {
	sum := sha256.Sum256([]byte(name))
	return base64.RawURLEncoding.EncodeToString(sum[:16])
}

func newStream(s *store.Store, kind string) *Stream {
	return &Stream{
		store: s, Kind: kind, Name: store.StreamName(s.Prefix, kind), Root: s.Prefix + "." + kind + ".",
		barrier: newRounds(), endRounds: newRounds(),
	}
}

// Exists reports whether the stream of the given kind has been created.
func Exists(ctx context.Context, s *store.Store, kind string) (bool, error) {
	_, err := store.RetryValue(ctx, s, func(ctx context.Context) (*store.StreamInfo, error) {
		return newStream(s, kind).describe(ctx, "INFO", nil)
	})
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return false, nil
	}
	return err == nil, explain(s, err)
}

// MayExist is Exists, but also true of a stream that the embedded store has lost. Opening that one reports the damage.
func MayExist(ctx context.Context, s *store.Store, kind string) (bool, error) {
	if !s.Shared() {
		return store.HasStream(s.DataDir, store.StreamName(s.Prefix, kind)), nil
	}
	return Exists(ctx, s, kind)
}

// States makes one attempt to get the state of each stream that exists, by kind, whether or not this node has opened it.
func States(ctx context.Context, s *store.Store) (map[string]jetstream.StreamState, error) {
	ask := func(kind string) (jetstream.StreamState, error) {
		info, err := newStream(s, kind).describe(ctx, "INFO", nil)
		if errors.Is(err, jetstream.ErrStreamNotFound) {
			err = store.ErrNotFound
		}
		return info.State, err
	}
	states, err := AskEach(slices.Values(kinds), ask)
	for i := 0; i < MaxPartitions && err == nil; i++ {
		var partition map[string]jetstream.StreamState
		partition, err = AskEach(slices.Values(HistoryKinds(i).all()), ask)
		if len(partition) == 0 {
			break
		}
		maps.Copy(states, partition)
	}
	return states, err
}

// Open opens the stream of the given kind, or creates it from config, in which it fills in the name, subjects,
// storage and replicas. Any number of nodes may do so at once.
func Open(ctx context.Context, s *store.Store, kind string, config jetstream.StreamConfig) (*Stream, error) {
	if !isKind(kind) {
		return nil, fmt.Errorf("%q is not a kind of stream", kind)
	}
	st := newStream(s, kind)
	config.Name = st.Name
	config.Subjects = []string{st.Root + ">"}
	config.Storage = jetstream.FileStorage
	config.AllowDirect = true
	config.AllowAtomicPublish = true
	config.Duplicates = shortestWindow
	metadata := map[string]string{FormatKey: formatOf(kind), idKey: rand.Text()}
	maps.Copy(metadata, config.Metadata)
	config.Metadata = metadata
	if err := st.open(ctx, config); err != nil {
		return nil, fmt.Errorf("open stream %s: %w", st.Name, explain(s, err))
	}
	s.Track(kind, st.TryState)
	return st, nil
}

// explain adds the likely cause to an error that only says that nobody answered.
func explain(s *store.Store, err error) error {
	switch {
	case !errors.Is(err, nats.ErrNoResponders):
		return err
	case s.Domain != "":
		return fmt.Errorf("%w; is there a JetStream with the domain %q (--nats-domain)?", err, s.Domain)
	}
	return fmt.Errorf("%w; is JetStream enabled? One behind a leaf node needs --nats-domain", err)
}

func (st *Stream) open(ctx context.Context, want jetstream.StreamConfig) (err error) {
	s := st.store
	st.mark, err = s.OpenMark(st.Name+store.MarkSuffix, 0)
	if err != nil {
		return err
	}
	start := time.Now()
	info, err := store.RetryValue(ctx, s, func(ctx context.Context) (*store.StreamInfo, error) {
		info, err := st.describe(ctx, "INFO", nil)
		if errors.Is(err, jetstream.ErrStreamNotFound) {
			info, err = st.create(ctx, want, time.Since(start) > peerWait)
		}
		if err == nil && !info.Config.AllowAtomicPublish && info.State.LastSeq == 0 {
			// A start against an old server has left the stream, without the settings that it did not know.
			return st.configure(ctx, "UPDATE", want, info.Config.Replicas)
		}
		return info, err
	})
	if err != nil {
		return err
	}
	if err := store.CheckFormat("it", info.Config.Metadata[FormatKey]); err != nil {
		return err
	}
	if !info.Config.AllowAtomicPublish {
		return fmt.Errorf("it has no atomic batches: every server needs NATS %s or later", store.OldestNATS)
	}
	if err := st.mark.Check(info.State.LastSeq); err != nil && !slices.Contains(repairable, st.Kind) {
		if !s.AcceptLoss {
			return err
		}
		s.Logger.Warn("going on without lost writes", "stream", st.Name, "error", err)
		s.Observer.Lost(st.Kind)
	}
	if info.Cluster != nil {
		st.Cluster = info.Cluster.Name
	}
	if !s.ReadOnly {
		err = st.reconfigure(ctx, &info.Config, want.MaxAge)
	}
	st.Config = info.Config
	st.note(info)
	return err
}

func (st *Stream) configure(ctx context.Context, verb string, config jetstream.StreamConfig, replicas int) (info *store.StreamInfo, err error) {
	config.Replicas = replicas
	request, _ := json.Marshal(config) // it has no value that cannot be encoded
	info = new(store.StreamInfo)
	err = st.store.Describe(st.Name, func() (err error) {
		info, err = st.describe(ctx, verb, request)
		return err
	})
	return info, err
}

func (st *Stream) create(ctx context.Context, config jetstream.StreamConfig, acceptTwoReplicas bool) (*store.StreamInfo, error) {
	// JetStream skips a stream whose description it cannot read, and a new one would take its place.
	if err := st.mark.Check(0); err != nil {
		return nil, err
	}
	created, err := st.configure(ctx, "CREATE", config, wantReplicas)
	switch code := store.APICode(err); {
	case code == store.CodeNotClustered:
		created, err = st.configure(ctx, "CREATE", config, 1)
	case code == store.CodeNoPeers && acceptTwoReplicas:
		created, err = st.configure(ctx, "CREATE", config, wantReplicas-1)
	}
	if errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
		return nil, fmt.Errorf("%w: another node is creating the stream", store.ErrUnavailable)
	}
	return created, err
}

// reconfigure brings an existing stream and its config up to this node's expiry, if it has one, and to three replicas
// if the cluster has grown. Only the expiry is needed in order to work.
func (st *Stream) reconfigure(ctx context.Context, config *jetstream.StreamConfig, maxAge time.Duration) error {
	if maxAge != 0 && config.MaxAge != maxAge {
		config.MaxAge, config.Duplicates = maxAge, shortestWindow
		err := st.store.Retry(ctx, func(ctx context.Context) error {
			_, err := st.configure(ctx, "UPDATE", *config, config.Replicas)
			return err
		})
		if err != nil {
			return err
		}
	}
	if config.Replicas >= wantReplicas || st.Cluster == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, store.AttemptTimeout)
	defer cancel()
	// An answer that has no leader in it still says that the stream has been changed.
	if info, err := st.configure(ctx, "UPDATE", *config, wantReplicas); info.Config.Replicas != wantReplicas {
		st.store.Logger.Warn("stream has fewer than three replicas", "stream", st.Name, "replicas", config.Replicas, "error", err)
		return nil
	}
	config.Replicas = wantReplicas
	return nil
}
