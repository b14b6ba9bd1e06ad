package main

import (
	"log/slog"

	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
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
}
