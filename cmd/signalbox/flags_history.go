package main

import (
	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
	"github.com/signalbox-gateway/signalbox/gateway"
)

func historyFlags(c *gateway.HistoryConfig) settings.Group {
	return settings.Group{Title: "History", Flags: []settings.Flag{
		settings.Texts(&c.Topics, "history", "Globs of the topics whose publications are stored, so that subscribers can resume."),
		settings.Count(&c.Size, "history-size", "Publications kept of each topic."),
		settings.Retention(&c.TTL, "history-ttl", "How long a publication is kept. Needs a unit."),
		settings.Capacity(&c.MaxBytes, "max-history-bytes", "The history of all topics, which each node holds in memory. The oldest publications make room."),
	}}
}
