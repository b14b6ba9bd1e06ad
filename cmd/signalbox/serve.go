package main

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/engine/redis"
)

const serveName = "serve"

func init() { register(serveName, "Run the gateway.", &serveCmd{}) }

type serveCmd struct {
	storageFlags
	redisURL string
	icepeak  icepeakFlags
	logs     logFlags

	ignoresKeys bool // --enable-jwt-auth=false

	checkOnly bool
	report    string // of the settings
	unknown   []settings.Unknown
}

func (s *serveCmd) Run(ctx context.Context) error {
	signal.Ignore(syscall.SIGPIPE) // or the end of whatever reads the logs would end the gateway
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP) // from now on, so that one during the start does not end the gateway
	log, flushLog := s.logs.open(os.Stderr)
	defer flushLog()
	slog.SetDefault(log) // libraries that use package log must not block either

	cfg := s.config()
	cfg.Logger = log
	s.warnOfIgnored(log)
	g, err := gateway.New(cfg)
	if err != nil {
		return usageError{err}
	}
	if s.redisURL != "" {
		if err := redis.CheckURL(s.redisURL); err != nil {
			return usageError{fmt.Errorf("--redis-url: %w", err)}
		}
	}
	if s.checkOnly {
		_, err := fmt.Print(s.report, "The settings are valid.\n")
		return err
	}
	if s.redisURL != "" {
		if err := g.WaitFor("Redis", func(context.Context) error { return attachRedis(g, s.redisURL) }); err != nil {
			return err
		}
	}
	go reloadOnHangup(ctx, g, hangups, log)
	go func() {
		<-g.Ready()
		release() // what starting left behind
		fmt.Print(announcement(cfg, g.Listeners()))
		go paceCollector(ctx)
		releaseMemory(ctx)
	}()
	return runWithin(ctx, g, cfg)
}

// attachRedis connects an engine that lasts as long as the process.
func attachRedis(g *gateway.Gateway, url string) error {
	engine, err := redis.New(g, url)
	if err != nil {
		return fmt.Errorf("--redis-url: %w", err)
	}
	g.Attach(engine)
	return nil
}

func reloadOnHangup(ctx context.Context, g *gateway.Gateway, hangups <-chan os.Signal, log *slog.Logger) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-hangups:
		}
		if err := g.Reload(); err != nil {
			log.Error("could not reload everything; what failed keeps its old value", "error", err)
		} else {
			log.Info("reloaded certificates and keys")
		}
	}
}

// runWithin runs g, and returns when --drain-timeout has passed even if the shutdown is stuck. Every acknowledged write
// is stored already, so that loses nothing.
func runWithin(ctx context.Context, g *gateway.Gateway, cfg gateway.Config) error {
	result := make(chan error, 1)
	go func() { result <- g.Run(ctx) }()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
	}
	select {
	case err := <-result:
		return err
	case <-time.After(cfg.DrainDelay + cmp.Or(cfg.DrainTimeout, gateway.DefaultConfig().DrainTimeout)):
		cfg.Logger.Warn("exiting before the shutdown has finished, because --drain-timeout has passed")
		return nil
	}
}

func (s *serveCmd) config() gateway.Config {
	cfg, defaults := s.cfg, gateway.DefaultConfig()
	if len(cfg.Protocols) == 0 {
		cfg.Protocols = defaults.Protocols
	}
	if len(cfg.Listen) == 0 {
		cfg.Listen = defaults.Listen
	}
	if s.ignoresKeys {
		cfg.Auth = gateway.AuthConfig{}
	}
	cfg.Listen = slices.Concat(cfg.Listen, s.icepeak.listeners())
	return cfg
}
