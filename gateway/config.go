package gateway

import (
	"cmp"
	"log/slog"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Config configures a gateway. A zero field stands for its value in DefaultConfig.
// Each field is a flag of `signalbox serve`, and errors call it by that flag.
//
// The fields are those of [config.Config]; `go doc -all ./gateway/internal/config` shows them.
type Config config.Config

type (
	// AuthConfig says how clients are checked. Its fields are those of [config.Auth].
	AuthConfig = config.Auth
	// GrantConfig is the globs that every admitted client gets. Its fields are those of [config.Grants].
	GrantConfig = config.Grants
	// WebhookConfig says where a back end hears of users. Its fields are those of [config.Webhook].
	WebhookConfig = config.Webhook
	// NATSConfig says how to reach an external NATS. Its fields are those of [config.NATS].
	NATSConfig = config.NATS
	// TopicRule is a rule for a kind of topic. Its fields are those of [config.Topic].
	TopicRule = config.Topic
	// HistoryConfig says which topics keep their publications. Its fields are those of [config.History].
	HistoryConfig = config.History
	// PresenceConfig says which topics' members are known by name. Its fields are those of [config.Presence].
	PresenceConfig = config.Presence
	// PollingConfig configures signalling over HTTP. Its fields are those of [config.Polling].
	PollingConfig = config.Polling
	// SeedConfig configures the Seed protocol. Its fields are those of [config.Seed].
	SeedConfig = config.Seed
	// IcepeakConfig configures the Icepeak protocol. Its fields are those of [config.Icepeak].
	IcepeakConfig = config.Icepeak
	// Limits bounds what clients can make a gateway hold or do. Its fields are those of [config.Limits].
	Limits = config.Limits
)

// DefaultConfig returns the configuration of `signalbox serve` without flags.
func DefaultConfig() Config { return Config(Config{}.withDefaults()) }

func (c Config) withDefaults() config.Config {
	flagtag.SetDefaults(&c)
	c.Loops = cmp.Or(c.Loops, min(loop.Processors(), 256))
	c.Logger = cmp.Or(c.Logger, slog.Default())
	return config.Config(c)
}
