package main

import (
	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
	"github.com/signalbox-gateway/signalbox/gateway"
)

func presenceFlags(c *gateway.PresenceConfig) settings.Group {
	return settings.Group{Title: "Presence", Flags: []settings.Flag{
		settings.Texts(&c.Topics, "presence", "Globs of the topics whose members are listed and announced by name."),
	}}
}
