package monitor

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// Probe returns nil if a leader that has a majority answers through conn. subject is that on which JetStream
// describes a replicated stream. store.Unanswered tells whether the error may pass.
func Probe(ctx context.Context, conn *nats.Conn, subject string) error {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	reply, err := conn.RequestWithContext(ctx, subject, nil)
	if err != nil {
		return store.Classify(err)
	}
	var info struct {
		Error   *jetstream.APIError    `json:"error"`
		Config  jetstream.StreamConfig `json:"config"`
		Cluster *jetstream.ClusterInfo `json:"cluster"`
	}
	switch err := json.Unmarshal(reply.Data, &info); {
	case err != nil:
		return fmt.Errorf("reading JetStream's answer: %w", err)
	case info.Error == nil && log.HasMajority(info.Config.Replicas, info.Cluster, heardWithin):
		return nil
	case info.Error == nil:
		return fmt.Errorf("%w: %w", store.ErrUnavailable, errNoMajority)
	case errors.Is(info.Error, jetstream.ErrStreamNotFound): // the store itself reports a stream that is missing
		return nil
	case errors.Is(info.Error, jetstream.ErrJetStreamNotEnabledForAccount):
		return info.Error
	}
	return store.Classify(info.Error)
}
