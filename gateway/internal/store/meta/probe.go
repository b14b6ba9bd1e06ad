package meta

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"math"
	"sort"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

const (
	// probeReplicas is more than a cluster of the usual size can place.
	probeReplicas = 5
	// The probe finds the free room as a power of probePrecision. The highest is about 2^48 bytes.
	maxProbePower  = 1125
	probePrecision = 1.03
)

var errNoProbe = errors.New("the cluster does not show its free room")

// freeRoom returns by how much the streams may grow, as far as the servers have told each other. An account with a
// limit refuses the streams that serverRoom asks for, so there only the account's limit is used.
func (m *Meta) freeRoom(ctx context.Context) (int64, error) {
	var account struct {
		store.Reply
		jetstream.AccountInfo
	}
	if err := m.store.Call(ctx, "INFO", nil, &account); err != nil {
		return 0, err
	}
	replicas := int64(m.stream.Config.Replicas)
	limit, used := account.Limits.MaxStore, account.Store
	if tier, ok := account.Tiers["R"+strconv.FormatInt(replicas, 10)]; ok {
		limit, used = tier.Limits.MaxStore*replicas, tier.Store // only a tier's limit is for each copy
	}
	if limit <= 0 {
		return m.serverRoom(ctx)
	}
	return max((limit-int64(used))/replicas, 1), nil
}

// serverRoom finds the room on the fullest server. NATS does not tell a client that. But when it refuses to create a
// stream, it says whether a server lacked room for the stream's maximum size. So this asks for streams that cannot be
// placed anyway, and searches for the size at which the reason changes.
func (m *Meta) serverRoom(ctx context.Context) (int64, error) {
	// Try 1 byte first. A cluster of five or more servers does create that stream, and the probe then stops before it
	// can reserve real room. If even 1 byte does not fit, other streams have reserved everything, which does not keep
	// this store from writing.
	fits, err := m.fits(ctx, 1)
	if !fits {
		return 0, cmp.Or(err, errNoProbe)
	}
	size := func(power int) int64 { return int64(math.Pow(probePrecision, float64(power))) }
	largest := sort.Search(maxProbePower, func(power int) bool {
		if err == nil {
			fits, err = m.fits(ctx, size(power+1))
		}
		return !fits
	})
	return size(largest), err
}

// fits reports whether every server has room for size bytes.
func (m *Meta) fits(ctx context.Context, size int64) (bool, error) {
	s := m.store
	name := store.StreamName(s.Prefix, "probe")
	request, _ := json.Marshal(jetstream.StreamConfig{ // it has no value that cannot be encoded
		Name: name, Subjects: []string{s.Prefix + ".probe"}, Storage: jetstream.FileStorage, MaxBytes: size,
		Replicas: probeReplicas, Placement: &jetstream.Placement{Cluster: m.stream.Cluster},
	})
	var reply store.Reply
	err := s.Call(ctx, "STREAM.CREATE."+name, request, &reply)
	switch {
	case store.APICode(err) == store.CodeNoPeers: // only the text tells the causes apart
		return !strings.Contains(reply.Error.Description, "insufficient storage"), nil
	case err != nil && reply.Error == nil, errors.Is(err, store.ErrUnavailable):
		return false, err
	}
	return false, errNoProbe // the stream has been created, or the account allows none like it
}
