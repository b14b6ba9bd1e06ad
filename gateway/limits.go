package gateway

import (
	"cmp"
	"fmt"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// Limits bounds what clients can make a gateway hold or do. The flag of a field
// is --max- and its name; docs/operations/limits.md says what a client sees at each.
type Limits struct {
	// PacketChars is the characters in a client's message, outside Icepeak.
	PacketChars int
	// TopicChars is the characters in a packet's topic, and RoomChars in any
	// other topic, pattern, queue id or subscriber id.
	TopicChars, RoomChars int
	// JSONDepth is the nesting of JSON. It can only be lowered.
	JSONDepth int
	// HeadBytes is an HTTP request's head, and BodyBytes the body of an Icepeak
	// PUT or a call of the back-end API.
	HeadBytes, BodyBytes int

	// Subscriptions is per client, TotalSubscriptions and Patterns per node.
	Subscriptions, TotalSubscriptions, Patterns int
	// MessageRate is a client's messages a second, after a burst of MessageBurst.
	MessageRate, MessageBurst int

	// PendingBytes is the output that may wait for one client.
	PendingBytes int
	// TotalPendingBytes bounds that over all clients, and likewise their
	// incomplete input and their polling mailboxes.
	TotalPendingBytes int
	// QueueBytes is the work that may wait for one loop, engine or NATS.
	QueueBytes int

	// Connections is at most, and by default, what the descriptor limit allows.
	Connections int
	// AddressConnections is per client address; by default there is no limit.
	AddressConnections int
	// Handshakes is the TLS handshakes in progress.
	Handshakes int

	// PollingSubscribers is the subscriber ids whose mailboxes a node holds.
	PollingSubscribers int
	// StoreBytes is the stored queues and, separately, the polling subscriptions.
	StoreBytes int

	// UserConnections is one user's connections to a node and, separately, polling
	// subscriber ids. A user is the "sub" of a token that is not an admin's.
	UserConnections int
	// UserShare is the percentage that one user may hold of anything that all share.
	UserShare int
}

// limitRow is everything about one limit.
type limitRow struct {
	flag         string
	value        *int
	defaultValue int
	shared       **limit.Limit // where it goes in a limit.Set, if anywhere
	excess       string
}

func (l *Limits) rows(s *limit.Set) []limitRow {
	const kib, mib = 1 << 10, 1 << 20
	return []limitRow{
		{"max-packet-chars", &l.PacketChars, 65_000, &s.PacketChars, "the message is longer than %d characters"},
		{"max-topic-chars", &l.TopicChars, 30, &s.TopicChars, "the topic is longer than %d characters"},
		{"max-room-chars", &l.RoomChars, 255, &s.RoomChars, "the name is longer than %d characters"},
		{"max-json-depth", &l.JSONDepth, jsonscan.MaxDepth, &s.JSONDepth, "the JSON is nested deeper than %d levels"},
		{"max-head-bytes", &l.HeadBytes, 32 * kib, &s.HeadBytes, "the request head is larger than %d bytes"},
		{"max-body-bytes", &l.BodyBytes, 8 * mib, &s.BodyBytes, "the request body is larger than %d bytes"},
		{"max-subscriptions", &l.Subscriptions, 10_000, &s.Subscriptions, "a client may have %d subscriptions"},
		{"max-total-subscriptions", &l.TotalSubscriptions, 4_000_000, &s.TotalSubscriptions, "the server has its %d subscriptions"},
		{"max-patterns", &l.Patterns, 1_000, &s.Patterns, "the server has its %d patterns"},
		{"max-message-rate", &l.MessageRate, 10_000, &s.MessageRate, "more than %d messages a second"},
		{"max-message-burst", &l.MessageBurst, 20_000, nil, ""},
		{"max-pending-bytes", &l.PendingBytes, 4 * mib, &s.PendingBytes, "more than %d bytes are waiting for this client"},
		{"max-total-pending-bytes", &l.TotalPendingBytes, 512 * mib, &s.TotalPendingBytes, "more than %d bytes are waiting for all clients"},
		{"max-queue-bytes", &l.QueueBytes, 32 * mib, &s.QueueBytes, "the server is busy: more than %d bytes are queued"},
		{"max-connections", &l.Connections, 0, &s.Connections, "the server has its %d connections"},
		{"max-address-connections", &l.AddressConnections, 0, &s.AddressConnections, "this address has its %d connections"},
		{"max-handshakes", &l.Handshakes, 4096, &s.Handshakes, "the server has its %d TLS handshakes"},
		{"max-polling-subscribers", &l.PollingSubscribers, 100_000, &s.PollingSubscribers, "the server has its %d polling subscribers"},
		{"max-store-bytes", &l.StoreBytes, store.DefaultMaxBytes, nil, ""},
		{"max-user-connections", &l.UserConnections, 1_000, &s.UserConnections, "this user has its %d connections or subscriber ids"},
		{"max-user-share", &l.UserShare, 25, nil, ""},
	}
}

func (l Limits) withDefaults() Limits {
	for _, row := range l.rows(new(limit.Set)) {
		*row.value = cmp.Or(*row.value, row.defaultValue)
	}
	return l
}

func (l *Limits) check() error {
	for _, row := range l.rows(new(limit.Set)) {
		if err := notNegative("--"+row.flag, *row.value); err != nil {
			return err
		}
		if ceiling := cmp.Or(ceilings[row.flag], 1<<50); *row.value > ceiling {
			return fmt.Errorf("--%s must be at most %d", row.flag, ceiling)
		}
	}
	return nil
}

// ceilings is the highest value of some limits. Above it the JSON scanner, or arithmetic on the limit, would not work.
var ceilings = map[string]int{
	"max-json-depth": jsonscan.MaxDepth, "max-packet-chars": 1 << 27, "max-message-burst": 1 << 33, "max-user-share": 100,
}

func (l *Limits) define(registry *metrics.Registry) *limit.Set {
	set := limit.NewSet(registry)
	set.MessageBurst = l.MessageBurst
	for _, row := range l.rows(set) {
		if row.shared != nil {
			*row.shared = set.Define(row.flag, *row.value, row.excess)
		} else {
			set.Show(row.flag, *row.value)
		}
	}
	set.DefineUsers(set.UserConnections, l.UserShare)
	users := set.Users
	registry.GaugeFunc("users", "Users who hold anything on this node.", func() int64 { return int64(users.Len()) })
	return set
}
