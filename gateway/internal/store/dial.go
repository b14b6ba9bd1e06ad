package store

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	probeTimeout = time.Second
	// heardWithin is how recently a leader must have heard from a majority. Its heartbeats go once a second.
	heardWithin = 2500 * time.Millisecond
)

var errNoMajority = errors.New("JetStream does not answer, or this node's NATS server is cut off from the others")

// connect returns a connection that reconnects for ever. It buffers nothing meanwhile, so callers learn at once that
// NATS is away.
func (o *Options) connect(role string, more ...nats.Option) (*nats.Conn, error) {
	conn, err := nats.Connect(o.URL, slices.Concat([]nats.Option{
		nats.Name("signalbox " + role),
		nats.MaxReconnects(-1), nats.IgnoreAuthErrorAbort(), nats.ReconnectBufSize(-1),
		nats.ReconnectWait(redialPause), nats.ReconnectJitter(100*time.Millisecond, 250*time.Millisecond),
		nats.PingInterval(2 * time.Second), nats.MaxPingsOutstanding(2), nats.FlusherTimeout(5 * time.Second),
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}), // the default prints to standard error
	}, more, o.Secure)...)
	if _, malformed := errors.AsType[*url.Error](err); malformed {
		err = errors.New("it is not a URL") // the error would quote it, password and all
	}
	if err != nil {
		return nil, fmt.Errorf("cannot connect to --nats-url: %w", err)
	}
	return conn, nil
}

// Probe says why the store at URL cannot be opened now. It leaves no connection behind. [Unanswered] tells whether
// JetStream's part in that may pass.
func (o Options) Probe(ctx context.Context) error {
	conn, err := o.connect("probe", nats.NoReconnect())
	if err != nil {
		return err
	}
	defer conn.Close()
	err = o.askLeader(ctx, conn)
	hasJetStream, _ := conn.ConnectedServerJetStream()
	alone := o.Domain == "" && conn.ConnectedClusterName() == ""
	switch refusal := conn.LastError(); {
	case err == nil:
		return nil
	case isAny(refusal, nats.ErrPermissionViolation, nats.ErrMaxSubscriptionsExceeded):
		return fmt.Errorf("NATS refuses this node: %w", refusal)
	case errors.Is(err, nats.ErrNoResponders) && alone && !hasJetStream:
		return errors.New("the server at --nats-url does not have JetStream enabled; one behind a leaf node needs --nats-domain")
	case o.Domain != "":
		return fmt.Errorf("JetStream with the domain %q (--nats-domain): %w", o.Domain, err)
	}
	return fmt.Errorf("JetStream: %w", err)
}

// askLeader returns nil if a leader that has a majority answers through conn, for the stream that every store has.
func (o *Options) askLeader(ctx context.Context, conn *nats.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	answer, err := conn.RequestWithContext(ctx, o.API("STREAM.INFO."+StreamName(o.Prefix, MetaKind)), nil)
	if err != nil {
		return Classify(err)
	}
	var info StreamInfo
	err = Decode(answer, &info)
	switch {
	case errors.Is(err, jetstream.ErrStreamNotFound): // the store itself reports a stream that is missing
		return nil
	case errors.Is(err, jetstream.ErrJetStreamNotEnabledForAccount): // its status is that of an outage
		return info.Error
	case err == nil && !info.HasMajority(heardWithin):
		return fmt.Errorf("%w: %w", ErrUnavailable, errNoMajority)
	}
	return err
}

// StreamInfo is JetStream's description of a stream.
type StreamInfo struct {
	Reply
	jetstream.StreamInfo
	Total int `json:"total"` // of the subjects that match a filter
}

// HasMajority reports whether the stream's leader has heard from enough replicas for a majority within the given time.
func (info *StreamInfo) HasMajority(within time.Duration) bool {
	if info.Config.Replicas <= 1 || info.Cluster == nil {
		return true
	}
	heard := 0
	for _, peer := range info.Cluster.Replicas {
		if peer.Active > 0 && peer.Active <= within { // 0 stands for never
			heard++
		}
	}
	return info.Cluster.Leader != "" && heard >= info.Config.Replicas/2
}
