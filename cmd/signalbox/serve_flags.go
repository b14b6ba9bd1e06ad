package main

import (
	"strings"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
)

// storageFlags is embedded by the commands that open the store.
type storageFlags struct{ cfg gateway.Config }

func (s *storageFlags) flagGroups() []flagGroup {
	s.cfg = gateway.DefaultConfig()
	c := &s.cfg
	return []flagGroup{{"Storage and cluster", []flag{
		text(&c.DataDir, "data-dir", "DIR", "Where the embedded store keeps its files."),
		text(&c.Fsync, "fsync", "WHEN", "When the embedded store syncs: always, before each answer, or interval."),
		size(&c.Limits.StoreBytes, "max-store-bytes", "Stored queues and, separately, stored polling subscriptions."),
		text(&c.NATS.URL, "nats-url", "URL", "Be a node of the cluster on this NATS, and store there. Several URLs are separated by commas."),
		text(&c.NATS.Prefix, "nats-prefix", "NAME", "The start of every subject and stream name, so that deployments can share a NATS."),
		text(&c.NATS.Credentials, "nats-creds", "FILE", "A NATS credentials file."),
		text(&c.NATS.CA, "nats-ca", "FILE", "PEM certificates that verify the NATS servers."),
		text(&c.NATS.Cert, "nats-cert", "FILE", "The PEM certificate that this node shows to NATS."),
		text(&c.NATS.Key, "nats-key", "FILE", "The key of --nats-cert."),
	}}}
}

func (s *serveCmd) flagGroups() []flagGroup {
	storage := s.storageFlags.flagGroups()[0]
	storage.flags = append(storage.flags,
		text(&s.redisURL, "redis-url", "URL", "Give clients what is published on this Redis; a channel is a topic."))
	c := &s.cfg
	return []flagGroup{
		listenerFlags(c), securityFlags(c), storage, timingFlags(c), seedFlags(&c.Seed), s.icepeak.flags(c), s.icepeak.ignoredFlags(),
		limitFlags(&c.Limits), tuningFlags(c), s.logs.flags(),
	}
}

func listenerFlags(c *gateway.Config) flagGroup {
	return flagGroup{"Listeners", []flag{
		list(&c.Listen, "listen", strings.Join(c.Listen, ","), "Public addresses, each [PROTOCOL=]HOST:PORT. "+
			"With peers, signal, icepeak, seed or metrics before it, an address serves that alone, at every path.", parseListen),
		texts(&c.Protocols, "protocols", "The protocols that are on. Without polling, icepeak and seed, nothing is written to disk."),
		toggle(&c.NoPlayground, "no-playground", "Do not serve the playground page."),
		scalar(&c.Admin, "admin", "ADDR", c.Admin, "The address of the dashboard, metrics and back-end API, or off. It takes no tokens.", parseAdmin),
		texts(&c.AdminHosts, "admin-host", "Public DNS names that the admin listener answers to."),
		list(&c.ProxyProtocol, "proxy-protocol", "", "The networks of balancers whose PROXY headers are believed, such as 10.0.0.0/24.", parseNetwork),
	}}
}

func securityFlags(c *gateway.Config) flagGroup {
	return flagGroup{"Security", []flag{
		text(&c.TLSCert, "tls-cert", "FILE", "Serve TLS with this PEM certificate chain, read again when it changes."),
		text(&c.TLSKey, "tls-key", "FILE", "The key of --tls-cert."),
		texts(&c.AllowOrigins, "allow-origin", "The web origins that may use the gateway, such as https://app.example.com.").byDefault("any"),
		toggle(&c.Auth.Enabled, "enable-jwt-auth", "Close every protocol to clients without a token."),
		text(&c.Auth.Secret, "jwt-secret", "TEXT", "The key of HS256 tokens. Other users can see a command line, so prefer JWT_SECRET or the file."),
		text(&c.Auth.PublicKey, "jwt-public-key", "FILE", "The PEM key of RS256, ES256 or EdDSA tokens."),
		toggle(&c.Auth.Unverified, "jwt-unverified", "Check no signatures, because a proxy in front has."),
	}}
}

func timingFlags(c *gateway.Config) flagGroup {
	return flagGroup{"Timing (a bare number is seconds)", []flag{
		duration(&c.PingInterval, "websocket-ping-interval", "Between pings, and between a stream's heartbeats."),
		duration(&c.PongTimeout, "websocket-pong-timeout", "For a client to answer a ping."),
		duration(&c.HeadTimeout, "head-timeout", "For a client to finish TLS and a request head."),
		scalar(&c.Polling.Hold, "sse-hold", "TIME", formatDuration(c.Polling.Hold),
			"How long an EventSource request for signalling may stay open (default: no bound); 0 answers it at once.", parseHold),
		duration(&c.Polling.Expiry, "polling-expiry", "How long a silent polling subscriber is remembered."),
		duration(&c.DrainDelay, "drain-delay", "How long to serve on after SIGTERM has made /readyz fail."),
		duration(&c.DrainTimeout, "drain-timeout", "For the rest of the shutdown."),
	}}
}

// parseHold turns 0 into the negative value by which a Config says "off".
func parseHold(word string) (time.Duration, error) {
	hold, err := durationIn(time.Second)(word)
	if hold == 0 {
		hold = -1
	}
	return hold, err
}

func seedFlags(c *gateway.SeedConfig) flagGroup {
	return flagGroup{"Seed", []flag{
		texts(&c.PublicURLs, "public-url", "What clients call this gateway. Requests forwarded to these URLs run in place."),
		texts(&c.ForwardAllow, "forward-allow", "The URLs of other servers that may be dialled for a client; * is any public address."),
		count(&c.MaxForwards, "max-forwards", "Servers that one client forwards to."),
		count(&c.MaxQueues, "max-queues", "Queues, on all nodes together."),
	}}
}

func limitFlags(l *gateway.Limits) flagGroup {
	return flagGroup{"Limits", []flag{
		count(&l.PacketChars, "max-packet-chars", "Characters in a client's message, outside Icepeak."),
		count(&l.TopicChars, "max-topic-chars", "Characters in a packet's topic."),
		count(&l.RoomChars, "max-room-chars", "Characters in any other topic, pattern, queue id or subscriber id."),
		count(&l.JSONDepth, "max-json-depth", "Nesting of JSON. It can only be lowered."),
		size(&l.HeadBytes, "max-head-bytes", "An HTTP request's head."),
		size(&l.BodyBytes, "max-body-bytes", "The body of an Icepeak PUT or a back-end API call."),
		count(&l.Subscriptions, "max-subscriptions", "Subscriptions of one client."),
		count(&l.TotalSubscriptions, "max-total-subscriptions", "Subscriptions on this node."),
		count(&l.Patterns, "max-patterns", "Patterns on this node."),
		count(&l.MessageRate, "max-message-rate", "Messages a second from one client."),
		count(&l.MessageBurst, "max-message-burst", "Messages from one client before the rate applies."),
		size(&l.PendingBytes, "max-pending-bytes", "Output waiting for one client."),
		size(&l.TotalPendingBytes, "max-total-pending-bytes", "Output waiting for all clients, and likewise their incomplete input and their polling mailboxes."),
		size(&l.QueueBytes, "max-queue-bytes", "Work waiting for one event loop, engine or NATS."),
		count(&l.Connections, "max-connections", "Connections to this node.").byDefault("what ulimit -n allows"),
		count(&l.AddressConnections, "max-address-connections", "Connections from one client address; 0, the default, is no limit."),
		count(&l.Handshakes, "max-handshakes", "TLS handshakes in progress."),
		count(&l.PollingSubscribers, "max-polling-subscribers", "Polling subscribers whose mailboxes this node holds."),
	}}
}

func tuningFlags(c *gateway.Config) flagGroup {
	return flagGroup{"Tuning", []flag{
		count(&c.Loops, "loops", "Event loops.").byDefault("one per core"),
		text(&c.Flush, "flush", "HOW", "How output is sent: uring, write, or auto for io_uring where the system allows it."),
		toggle(&c.Compression, "compression", "Accept clients' offers of permessage-deflate."),
	}}
}
