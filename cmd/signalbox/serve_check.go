package main

import (
	"log/slog"

	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
	"github.com/signalbox-gateway/signalbox/gateway"
)

func (s *serveCmd) checkFlags() settings.Group {
	return settings.Group{Title: "Checking", Flags: []settings.Flag{
		settings.Toggle(&s.checkOnly, settings.CheckFlag, "Validate the settings, print each with its source, and exit. Secrets are hidden."),
	}}
}

// warnOfIgnored logs what the user has set to no effect.
func (s *serveCmd) warnOfIgnored(log *slog.Logger) {
	for _, u := range s.unknown {
		log.Warn("ignoring an unknown variable", "name", u.Name, "nearest", u.Nearest)
	}
	s.icepeak.logIgnored(log)
	if auth := s.cfg.Auth; !auth.On() && auth != (gateway.AuthConfig{}) {
		log.Warn("no tokens are asked for: the --jwt flags and JWT_SECRET do nothing without --enable-jwt-auth")
	}
}

// check refuses storage settings that a gateway would refuse.
func (s *storageFlags) check() error {
	if _, err := gateway.New(s.cfg); err != nil {
		return usageError{err}
	}
	return nil
}
