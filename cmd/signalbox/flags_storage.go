package main

import (
	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
	"github.com/signalbox-gateway/signalbox/gateway"
)

// storageFlags is embedded by the commands that open the store.
type storageFlags struct{ cfg gateway.Config }

func (s *storageFlags) FlagGroups() []settings.Group {
	s.cfg = gateway.DefaultConfig()
	c := &s.cfg
	return []settings.Group{{Title: "Storage and cluster", Flags: []settings.Flag{
		settings.Text(&c.DataDir, "data-dir", "DIR", "Where the embedded store keeps its files."),
		settings.Text(&c.Fsync, "fsync", "WHEN", "When the embedded store syncs: always, before each answer, or interval."),
		settings.Capacity(&c.Limits.StoreBytes, "max-store-bytes", "Stored queues and, separately, stored polling subscriptions."),
		settings.Text(&c.NATS.URL, "nats-url", "URL", "Be a node of the cluster on this NATS, and store there. Several URLs are separated by commas.").WithCredentials(),
		settings.Text(&c.NATS.Prefix, "nats-prefix", "NAME", "The start of every subject and stream name, so that deployments can share a NATS."),
		settings.Text(&c.NATS.Domain, "nats-domain", "NAME", "The JetStream domain that holds the store, as when the gateway connects to a leaf node."),
		settings.Text(&c.NATS.Credentials, "nats-creds", "FILE", "A NATS credentials file."),
		settings.Text(&c.NATS.CA, "nats-ca", "FILE", "PEM certificates that verify the NATS servers."),
		settings.Text(&c.NATS.Cert, "nats-cert", "FILE", "The PEM certificate that this node shows to NATS."),
		settings.Text(&c.NATS.Key, "nats-key", "FILE", "The key of --nats-cert."),
	}}}
}

// check refuses storage settings that a gateway would refuse.
func (s *storageFlags) check() error {
	if _, err := gateway.New(s.cfg); err != nil {
		return usageError{err}
	}
	return nil
}
