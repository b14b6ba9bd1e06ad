package node

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/seed"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Config is a gateway.Config whose defaults are filled in, and whose fields are each within their bounds.
type Config struct {
	Listen, Protocols        []string
	NoPlayground             bool
	Admin                    string
	AdminHosts, AllowOrigins []string
	TLSCert, TLSKey          string
	DataDir, Fsync           string
	DrainDelay, DrainTimeout time.Duration
	Loop                     loop.Options

	Auth     config.Auth
	Grants   config.Grants
	Webhook  config.Webhook
	NATS     config.NATS
	History  config.History
	Presence config.Presence
	Polling  config.Polling
	Seed     config.Seed
	Icepeak  config.Icepeak
	Limits   config.Limits

	Ask     auth.Asker // may be nil
	Logger  *slog.Logger
	Version string
}

const (
	protocolPeers      = "peers"
	protocolSignal     = "signal"
	protocolPolling    = "polling"
	protocolEvents     = "events"
	protocolIcepeak    = "icepeak"
	protocolSeed       = "seed"
	protocolCentrifuge = "centrifuge"
)

func (c *Config) serves(protocol string) bool { return slices.Contains(c.Protocols, protocol) }

// check finds the mistakes that no bound of a single setting shows.
func (c *Config) check() error {
	switch {
	case (c.TLSCert == "") != (c.TLSKey == ""):
		return errors.New("--tls-cert and --tls-key go together")
	case c.Icepeak.DataFile != "" && !c.serves(protocolIcepeak):
		return errors.New("--data-file would not be loaded: add icepeak to --protocols, or leave it out")
	case c.Icepeak.MaxDocumentBytes > document.Largest:
		return fmt.Errorf("--max-document-bytes must be at most %d, or a backup could not be restored", document.Largest)
	}
	_, webhookErr := webhookOptions(c.Webhook)
	_, seedErr := seed.NewRoutes(c.Seed.PublicURLs, c.Seed.ForwardAllow)
	return cmp.Or(checkNATS(c.NATS), webhookErr, seedErr, c.checkListen())
}
