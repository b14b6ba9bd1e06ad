package gateway

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/subscribers"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Config configures a gateway. A zero field stands for its value in
// DefaultConfig. Each field is a flag of `signalbox serve`, and errors call it
// by that flag.
type Config struct {
	// Listen is the public addresses, each as [PROTOCOL=]HOST:PORT or
	// [PROTOCOL=]unix:PATH. With a protocol (peers, koshare, signal, centrifuge,
	// icepeak, seed, or metrics for the metrics and health routes) the listener
	// serves that alone, at every path.
	Listen []string
	// Admin is the address of the admin listener, or "off".
	Admin string
	// AdminHosts is the public DNS names that the admin listener answers to.
	AdminHosts []string
	// Protocols is those that are on. Of them polling, icepeak and seed store data.
	Protocols []string
	// NoPlayground turns off the page at /.
	NoPlayground bool

	// DataDir is where the embedded NATS server keeps its files.
	DataDir string
	// Fsync is "always" or "interval".
	Fsync string
	// NATS makes the gateway one node of a cluster.
	NATS NATSConfig

	// Loops is the number of event loops, by default one for each processor. With
	// that many, Run raises GOMAXPROCS by one while it serves.
	Loops int
	// Flush is "auto", "uring", "aio" or "write".
	Flush string
	// Compression accepts clients' offers of permessage-deflate.
	Compression bool

	// TLSCert and TLSKey are PEM files, read again when they change.
	TLSCert, TLSKey string
	// ProxyProtocol is the networks whose PROXY headers are believed.
	ProxyProtocol []netip.Prefix
	// TrustedProxies is the networks whose X-Forwarded-For and Forwarded headers are believed.
	TrustedProxies []netip.Prefix
	// AllowOrigins is the web origins that may use the gateway. None means any, except that a loopback listener
	// without authorisation then serves only pages of this machine.
	AllowOrigins []string
	// Auth closes every protocol to clients without a token.
	Auth AuthConfig
	// AuthFunc decides about clients without a token, in place of Auth.URL. It turns authorisation on.
	AuthFunc AuthFunc
	// Grants is what every admitted client may use, beside what its token grants.
	Grants GrantConfig
	// Webhook tells a back end of users who come and go.
	Webhook WebhookConfig

	// PingInterval is the time between pings, and between a stream's heartbeats.
	// Negative sends none.
	PingInterval time.Duration
	// PongTimeout is how long a client may take to answer a ping. Negative waits
	// for ever.
	PongTimeout time.Duration
	// HeadTimeout is how long a client may take for TLS and a request head.
	HeadTimeout time.Duration
	// DrainDelay is how long the gateway serves on after /readyz begins to fail.
	DrainDelay time.Duration
	// DrainTimeout bounds the rest of the shutdown.
	DrainTimeout time.Duration

	History  HistoryConfig
	Presence PresenceConfig
	Polling  PollingConfig
	Icepeak  IcepeakConfig
	Seed     SeedConfig
	Limits   Limits

	// Logger defaults to slog.Default().
	Logger *slog.Logger
}

const (
	protocolPeers   = "peers"
	protocolSignal  = "signal"
	protocolPolling = "polling"
	protocolEvents  = "events"
	protocolIcepeak = "icepeak"
	protocolSeed    = "seed"

	listenerMetrics = "metrics"
	listenerAdmin   = "admin"
	adminOff        = "off"
)

// DefaultConfig returns the configuration of `signalbox serve` without flags.
func DefaultConfig() Config { return Config{}.withDefaults() }

func (c Config) withDefaults() Config {
	if len(c.Listen) == 0 {
		c.Listen = []string{"127.0.0.1:8080"}
	}
	if len(c.Protocols) == 0 {
		c.Protocols = []string{protocolPeers, protocolSignal, protocolPolling, protocolEvents, protocolIcepeak, protocolSeed, protocolCentrifuge}
	}
	c.Admin = cmp.Or(c.Admin, "127.0.0.1:8081")
	c.DataDir = cmp.Or(c.DataDir, "./signalbox-data")
	c.Fsync = cmp.Or(c.Fsync, string(store.FsyncAlways))
	c.NATS.Prefix = cmp.Or(c.NATS.Prefix, store.DefaultPrefix)
	c.Loops = cmp.Or(c.Loops, min(loop.Processors(), maxLoops))
	c.Flush = cmp.Or(c.Flush, loop.FlushAuto)
	c.PingInterval = cmp.Or(c.PingInterval, 25*time.Second)
	c.PongTimeout = cmp.Or(c.PongTimeout, 30*time.Second)
	c.HeadTimeout = cmp.Or(c.HeadTimeout, 10*time.Second)
	c.DrainTimeout = cmp.Or(c.DrainTimeout, 30*time.Second)
	c.Polling.Expiry = cmp.Or(c.Polling.Expiry, subscribers.DefaultTTL)
	c.History = c.History.withDefaults()
	c.Icepeak = c.Icepeak.withDefaults()
	c.Seed = c.Seed.withDefaults()
	c.Limits = c.Limits.withDefaults()
	c.Logger = cmp.Or(c.Logger, slog.Default())
	return c
}

const maxLoops = 256

func (c *Config) check() error {
	errs := []error{
		oneOf("--fsync", c.Fsync, string(store.FsyncAlways), string(store.FsyncInterval)),
		oneOf("--flush", c.Flush, loop.Flushes...),
		notNegative("--head-timeout", c.HeadTimeout),
		notNegative("--drain-delay", c.DrainDelay),
		notNegative("--drain-timeout", c.DrainTimeout),
		notNegative("--polling-expiry", c.Polling.Expiry),
		c.NATS.check(),
		c.Auth.check(),
		c.Webhook.check(),
		c.Limits.check(),
		c.History.check(),
		c.Icepeak.check(),
	}
	if _, err := c.Seed.routes(); err != nil {
		errs = append(errs, err)
	}
	if c.Loops < 1 || c.Loops > maxLoops {
		errs = append(errs, fmt.Errorf("--loops must be from 1 to %d, not %d", maxLoops, c.Loops))
	}
	if (c.TLSCert == "") != (c.TLSKey == "") {
		errs = append(errs, errors.New("--tls-cert and --tls-key go together"))
	}
	if c.Icepeak.DataFile != "" && !c.serves(protocolIcepeak) {
		errs = append(errs, errors.New("--data-file would not be loaded: add icepeak to --protocols, or leave it out"))
	}
	for _, protocol := range c.Protocols {
		errs = append(errs, oneOf("--protocols", protocol, DefaultConfig().Protocols...))
	}
	for _, listen := range c.Listen {
		errs = append(errs, c.checkListen(listen))
	}
	return cmp.Or(append(errs, c.checkAddressesDiffer())...)
}

// checkAddressesDiffer finds a clash that would otherwise look like another program's use of the port.
func (c *Config) checkAddressesDiffer() error {
	flags := map[string]string{c.Admin: "--admin"}
	for _, listen := range c.Listen {
		_, address := splitListen(listen)
		if flag, taken := flags[address]; taken && !strings.HasSuffix(address, ":0") {
			return fmt.Errorf("--listen %s has an address that %s has already", listen, flag)
		}
		flags[address] = "--listen"
	}
	return nil
}

func (c *Config) serves(protocol string) bool { return slices.Contains(c.Protocols, protocol) }

func oneOf(flag, value string, choices ...string) error {
	if slices.Contains(choices, value) {
		return nil
	}
	return fmt.Errorf("%s must be one of %s, not %q", flag, strings.Join(choices, ", "), value)
}

func notNegative[T int | int64 | time.Duration](flag string, value T) error {
	if value < 0 {
		return fmt.Errorf("%s must not be negative, and is %v", flag, value)
	}
	return nil
}
