package main

import (
	"strings"

	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
	"github.com/signalbox-gateway/signalbox/gateway"
)

func (s *serveCmd) FlagGroups() []settings.Group {
	storage := s.storageFlags.FlagGroups()[0]
	storage.Flags = append(storage.Flags,
		settings.Text(&s.redisURL, "redis-url", "URL", "Give clients what is published on this Redis; a channel is a topic.").WithCredentials())
	c := &s.cfg
	return []settings.Group{
		s.checkFlags(), listenerFlags(c), securityFlags(c), authFlags(c), backendFlags(c), storage,
		historyFlags(&c.History), presenceFlags(&c.Presence), timingFlags(c), seedFlags(&c.Seed), s.icepeak.flags(c), s.icepeak.ignoredFlags(),
		limitFlags(&c.Limits), tuningFlags(c), s.logs.flags(),
	}
}

func listenerFlags(c *gateway.Config) settings.Group {
	return settings.Group{Title: "Listeners", Flags: []settings.Flag{
		settings.List(&c.Listen, "listen", strings.Join(c.Listen, ","), "Public addresses, each [PROTOCOL=]HOST:PORT or [PROTOCOL=]unix:PATH. "+
			"With peers, koshare, signal, centrifuge, icepeak, seed or metrics before it, an address serves that alone, at every path.", settings.ParseListen),
		settings.List(&c.Protocols, "protocols", strings.Join(c.Protocols, ","),
			"The protocols that are on. Of these, only polling, icepeak and seed store data.", settings.ParseProtocol),
		settings.Toggle(&c.NoPlayground, "no-playground", "Do not serve the playground page."),
		settings.Scalar(&c.Admin, "admin", "ADDR", c.Admin, "The address of the dashboard, metrics and back-end API, or off. It takes no tokens.", settings.ParseAdmin),
		settings.Texts(&c.AdminHosts, "admin-host", "Public DNS names that the admin listener answers to."),
		settings.List(&c.ProxyProtocol, "proxy-protocol", "", "The networks of balancers whose PROXY headers are believed, such as 10.0.0.0/24.", settings.ParseNetwork),
		settings.List(&c.TrustedProxies, "trusted-proxy", "", "The networks of HTTP proxies whose X-Forwarded-For and Forwarded headers are believed.", settings.ParseNetwork),
	}}
}

func securityFlags(c *gateway.Config) settings.Group {
	return settings.Group{Title: "Security", Flags: []settings.Flag{
		settings.Text(&c.TLSCert, "tls-cert", "FILE", "Serve TLS with this PEM certificate chain, read again when it changes."),
		settings.Text(&c.TLSKey, "tls-key", "FILE", "The key of --tls-cert."),
		settings.Texts(&c.AllowOrigins, "allow-origin", "The web origins that may use the gateway, such as https://app.example.com or https://*.example.com; * is any.").
			ByDefault("any, but only this machine's on a loopback listener without authorisation"),
	}}
}

func timingFlags(c *gateway.Config) settings.Group {
	return settings.Group{Title: "Timing (a bare number is seconds)", Flags: []settings.Flag{
		settings.OptionalDuration(&c.PingInterval, "websocket-ping-interval", "Between pings, and between a stream's heartbeats; 0 sends none."),
		settings.OptionalDuration(&c.PongTimeout, "websocket-pong-timeout", "For a client to answer a ping; 0 waits for ever."),
		settings.Duration(&c.HeadTimeout, "head-timeout", "For a client to finish TLS and a request head."),
		settings.OptionalDuration(&c.Polling.Hold, "sse-hold",
			"How long an EventSource request for signalling may stay open (default: no bound); 0 answers it at once."),
		settings.Retention(&c.Polling.Expiry, "polling-expiry", "How long a silent polling subscriber is remembered. Needs a unit."),
		settings.Duration(&c.DrainDelay, "drain-delay", "How long to serve on after SIGTERM has made /readyz fail."),
		settings.Duration(&c.DrainTimeout, "drain-timeout", "For the rest of the shutdown."),
	}}
}

func tuningFlags(c *gateway.Config) settings.Group {
	return settings.Group{Title: "Tuning", Flags: []settings.Flag{
		settings.Count(&c.Loops, "loops", "Event loops.").ByDefault("one per core"),
		settings.Text(&c.Flush, "flush", "HOW", "How output is sent: uring, aio, write, or auto for the first of those that the system allows."),
		settings.Toggle(&c.Compression, "compression", "Accept clients' offers of permessage-deflate."),
	}}
}
