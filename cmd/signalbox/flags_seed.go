package main

import (
	"time"

	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
	"github.com/signalbox-gateway/signalbox/gateway"
)

func seedFlags(c *gateway.SeedConfig) settings.Group {
	return settings.Group{Title: "Seed", Flags: []settings.Flag{
		settings.Texts(&c.PublicURLs, "public-url", "What clients call this gateway. Requests forwarded to these URLs run in place.").WithCredentials(),
		settings.Texts(&c.ForwardAllow, "forward-allow", "The URLs of other servers that may be dialled for a client; * is any public address.").WithCredentials(),
		settings.Count(&c.MaxForwards, "max-forwards", "Servers that one client forwards to."),
		settings.Count(&c.MaxQueues, "max-queues", "Queues, on all nodes together."),
		settings.Scalar(&c.QueueExpiry, "queue-expiry", "TIME", "0", "Delete each queue that nobody has written to for this long, such as 30d; 0 keeps queues for ever.",
			settings.NeedingUnit(settings.DurationOr(0, time.Second))),
	}}
}
