package gateway

import (
	"cmp"
	"log/slog"
	"net/netip"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/node"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Config configures a gateway. A zero field stands for its value in DefaultConfig.
// Each field is a flag of `signalbox serve`, and errors call it by that flag. Its
// tags give the flag and its meaning, and a comment adds what is different in Go.
//
// `go doc -all ./gateway/internal/config` shows the fields of the parts.
type Config struct {
	Listen         []string       `group:"Listeners" flag:"listen" as:"listeners" default:"127.0.0.1:8080" help:"Public addresses, each [PROTOCOL=]HOST:PORT or [PROTOCOL=]unix:PATH. With peers, koshare, signal, centrifuge, icepeak, seed or metrics before it, an address serves that alone, at every path."`
	Protocols      []string       `flag:"protocols" as:"protocols" default:"peers,signal,polling,events,icepeak,seed,centrifuge" help:"The protocols that are on. Of these, only polling, icepeak and seed store data."`
	NoPlayground   bool           `flag:"no-playground" help:"Do not serve the playground page."`
	Admin          string         `flag:"admin" as:"admin" default:"127.0.0.1:8081" help:"The address of the dashboard, metrics and back-end API, or off. It takes no tokens."`
	AdminHosts     []string       `flag:"admin-host" help:"Public DNS names that the admin listener answers to."`
	ProxyProtocol  []netip.Prefix `flag:"proxy-protocol" help:"The networks of balancers whose PROXY headers are believed, such as 10.0.0.0/24."`
	TrustedProxies []netip.Prefix `flag:"trusted-proxy" help:"The networks of HTTP proxies whose X-Forwarded-For and Forwarded headers are believed."`

	TLSCert      string   `group:"Security" flag:"tls-cert" arg:"FILE" help:"Serve TLS with this PEM certificate chain, read again when it changes."`
	TLSKey       string   `flag:"tls-key" arg:"FILE" help:"The key of --tls-cert."`
	AllowOrigins []string `flag:"allow-origin" shown:"any, but only this machine's on a loopback listener without authorisation" help:"The web origins that may use the gateway, such as https://app.example.com or https://*.example.com; * is any."`

	// Auth closes every protocol to clients without a token.
	Auth AuthConfig
	// AuthFunc decides about clients without a token, in place of Auth.URL. It turns authorisation on.
	AuthFunc AuthFunc
	// Grants is what every admitted client may use, beside what its token grants.
	Grants GrantConfig `after:"jwt-cookie"`
	// Webhook tells a back end of users who come and go.
	Webhook WebhookConfig

	DataDir string `group:"Storage and cluster" flag:"data-dir" arg:"DIR" default:"./signalbox-data" help:"Where the embedded store keeps its files."`
	Fsync   string `flag:"fsync" arg:"WHEN" default:"always" oneof:"always,interval" help:"When the embedded store syncs: always, before each answer, or interval."`
	// NATS makes the gateway one node of a cluster.
	NATS NATSConfig

	History  HistoryConfig
	Presence PresenceConfig

	// A negative PingInterval sends no pings, and a negative PongTimeout waits for ever.
	PingInterval time.Duration `group:"Timing (a bare number is seconds)" flag:"websocket-ping-interval" as:"time-or-off" default:"25s" help:"Between pings, and between a stream's heartbeats; 0 sends none."`
	PongTimeout  time.Duration `flag:"websocket-pong-timeout" as:"time-or-off" default:"30s" help:"For a client to answer a ping; 0 waits for ever."`
	HeadTimeout  time.Duration `flag:"head-timeout" default:"10s" help:"For a client to finish TLS and a request head."`
	Polling      PollingConfig
	DrainDelay   time.Duration `flag:"drain-delay" help:"How long to serve on after SIGTERM has made /readyz fail."`
	DrainTimeout time.Duration `flag:"drain-timeout" default:"30s" help:"For the rest of the shutdown."`

	Seed    SeedConfig
	Icepeak IcepeakConfig
	Limits  Limits `max:"1PiB"`

	// With as many Loops as processors, Run raises GOMAXPROCS by one while it serves.
	Loops       int    `group:"Tuning" flag:"loops" shown:"one per core" min:"1" max:"256" help:"Event loops."`
	Flush       string `flag:"flush" arg:"HOW" default:"auto" oneof:"auto,uring,aio,write" help:"How output is sent: uring, aio, write, or auto for the first of those that the system allows."`
	Compression bool   `flag:"compression" help:"Accept clients' offers of permessage-deflate."`

	// Logger defaults to slog.Default().
	Logger *slog.Logger
}

type (
	// AuthConfig says how clients are checked. Its fields are those of [config.Auth].
	AuthConfig config.Auth
	// GrantConfig is the globs that every admitted client gets. Its fields are those of [config.Grants].
	GrantConfig config.Grants
	// WebhookConfig says where a back end hears of users. Its fields are those of [config.Webhook].
	WebhookConfig config.Webhook
	// NATSConfig says how to reach an external NATS. Its fields are those of [config.NATS].
	NATSConfig config.NATS
	// HistoryConfig says which topics keep their publications. Its fields are those of [config.History].
	HistoryConfig config.History
	// PresenceConfig says which topics' members are known by name. Its fields are those of [config.Presence].
	PresenceConfig config.Presence
	// PollingConfig configures signalling over HTTP. Its fields are those of [config.Polling].
	PollingConfig config.Polling
	// SeedConfig configures the Seed protocol. Its fields are those of [config.Seed].
	SeedConfig config.Seed
	// IcepeakConfig configures the Icepeak protocol. Its fields are those of [config.Icepeak].
	IcepeakConfig config.Icepeak
	// Limits bounds what clients can make a gateway hold or do. Its fields are those of [config.Limits].
	Limits config.Limits
)

// On reports whether these settings turn authorisation on. Config.AuthFunc does so too.
func (c AuthConfig) On() bool { return config.Auth(c).On() }

// DefaultConfig returns the configuration of `signalbox serve` without flags.
func DefaultConfig() Config { return Config{}.withDefaults() }

func (c Config) withDefaults() Config {
	flagtag.SetDefaults(&c)
	c.Loops = cmp.Or(c.Loops, min(loop.Processors(), 256))
	c.Logger = cmp.Or(c.Logger, slog.Default())
	return c
}

// forNode returns c in types that package node, which cannot import this one, can name.
func (c Config) forNode() node.Config {
	return node.Config{
		Listen: c.Listen, Protocols: c.Protocols, NoPlayground: c.NoPlayground, Admin: c.Admin, AdminHosts: c.AdminHosts,
		TLSCert: c.TLSCert, TLSKey: c.TLSKey, AllowOrigins: c.AllowOrigins, Ask: c.AuthFunc.asker(),
		DataDir: c.DataDir, Fsync: c.Fsync, DrainDelay: c.DrainDelay, DrainTimeout: c.DrainTimeout,
		Loop: loop.Options{
			LoopCount: c.Loops, Flush: c.Flush, Compression: c.Compression, Balancers: c.ProxyProtocol, HTTPProxies: c.TrustedProxies,
			PingInterval: c.PingInterval, PongTimeout: c.PongTimeout, HeadTimeout: c.HeadTimeout,
		},
		Auth: config.Auth(c.Auth), Grants: config.Grants(c.Grants), Webhook: config.Webhook(c.Webhook), NATS: config.NATS(c.NATS),
		History: config.History(c.History), Presence: config.Presence(c.Presence), Polling: config.Polling(c.Polling),
		Seed: config.Seed(c.Seed), Icepeak: config.Icepeak(c.Icepeak), Limits: config.Limits(c.Limits),
		Logger: c.Logger, Version: Version(),
	}
}
