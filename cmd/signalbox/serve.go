package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
	"github.com/signalbox-gateway/signalbox/codec/flagtag"
	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/engine/redis"
)

type serveCmd struct {
	check struct {
		Only bool `group:"Checking" flag:"check" help:"Validate the settings, print each with its source, and exit. Secrets are hidden."`
	}
	cfg   gateway.Config
	redis struct {
		URL string `after:"nats-key" flag:"redis-url" arg:"URL" hide:"credentials" help:"Give clients what is published on this Redis; a channel is a topic."`
	}
	icepeak icepeakFlags
	logs    logFlags

	ignoresKeys bool     // --enable-jwt-auth=false
	args        []string // of the command line
	report      string   // of the settings
	unknown     []settings.Unknown
}

func (s *serveCmd) Settings() []flagtag.Setting {
	return flagtag.Settings(&s.check, &s.cfg, &s.redis, &s.icepeak, &s.logs)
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
	cfg.ReloadTopics = func() ([]gateway.TopicRule, error) { return s.readRules(log) }
	for _, u := range s.unknown {
		log.Warn("ignoring an unknown variable", "name", u.Name, "nearest", u.Nearest)
	}
	s.icepeak.logIgnored(log)
	g, err := gateway.New(cfg)
	if err != nil {
		return usageError{err}
	}
	if err := useRedis(g, s.redis.URL); err != nil {
		return usageError{err}
	}
	if s.check.Only {
		_, err := fmt.Print(s.report, "The settings are valid.\n")
		return err
	}
	go reloadOnHangup(g, hangups, log)
	go func() {
		<-g.Ready()
		release() // what starting left behind
		fmt.Print(announcement(cfg, g.Listeners()))
		go paceCollector(ctx, cfg.TLSCert != "")
		releaseMemory(ctx)
	}()
	return runWithin(ctx, g, cfg)
}

// useRedis has g, when it runs, connect an engine that lasts as long as the process. It does nothing without a URL.
func useRedis(g *gateway.Gateway, url string) error {
	if url == "" {
		return nil
	}
	if err := redis.CheckURL(url); err != nil {
		return flagtag.Blame("--redis-url", err)
	}
	return g.WaitFor("Redis", func(context.Context) error {
		engine, err := redis.New(g, url)
		if err == nil {
			g.Attach(engine)
		}
		return flagtag.Blame("--redis-url", err)
	})
}

// readRules reads the settings again, and logs the changes that only a restart would apply.
func (s *serveCmd) readRules(log *slog.Logger) ([]gateway.TopicRule, error) {
	c, err := parse(s.args, settings.NewResolver(os.Environ()), io.Discard)
	if err != nil {
		return nil, err
	}
	now := c.(*serveCmd)
	if changed := settings.Changed(s.Settings(), now.Settings()); len(changed) > 0 {
		log.Warn("these settings have changed, and need a restart", "flags", strings.Join(changed, ","))
	}
	return now.cfg.Topics, nil
}

func reloadOnHangup(g *gateway.Gateway, hangups <-chan os.Signal, log *slog.Logger) {
	for range hangups {
		if err := g.Reload(); err != nil {
			log.Error("could not reload everything; what failed keeps its old value", "error", err)
		} else {
			log.Info("reloaded certificates and keys, and the rules")
		}
	}
}

// runWithin runs g, and returns when --drain-timeout has passed even if the shutdown is stuck. Every acknowledged write
// is stored already, so that loses nothing.
func runWithin(ctx context.Context, g *gateway.Gateway, cfg gateway.Config) error {
	result := make(chan error, 2)
	go func() { result <- g.Run(ctx) }()
	context.AfterFunc(ctx, func() {
		time.Sleep(cfg.DrainDelay + cfg.DrainTimeout)
		cfg.Logger.Warn("exiting before the shutdown has finished, because --drain-timeout has passed")
		result <- nil
	})
	return <-result
}

func (s *serveCmd) config() gateway.Config {
	cfg := s.cfg
	if s.ignoresKeys {
		cfg.Auth = gateway.AuthConfig{}
	}
	cfg.Listen = slices.Concat(cfg.Listen, s.icepeak.listeners())
	return cfg
}
