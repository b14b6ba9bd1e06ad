package node

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/seed"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document"
)

const (
	protocolPeers      = "peers"
	protocolSignal     = "signal"
	protocolPolling    = "polling"
	protocolEvents     = "events"
	protocolIcepeak    = "icepeak"
	protocolSeed       = "seed"
	protocolCentrifuge = "centrifuge"
)

func check(c *config.Config) error {
	if err := flagtag.Check(c); err != nil {
		return err
	}
	for _, protocol := range c.Protocols {
		if err := flagtag.OneOf("--protocols", protocol, config.Default.Protocols...); err != nil {
			return err
		}
	}
	switch {
	case (c.TLSCert == "") != (c.TLSKey == ""):
		return errors.New("--tls-cert and --tls-key go together")
	case c.Icepeak.DataFile != "" && !c.Serves(protocolIcepeak):
		return errors.New("--data-file would not be loaded: add icepeak to --protocols, or leave it out")
	case c.Icepeak.MaxDocumentBytes > document.Largest:
		return fmt.Errorf("--max-document-bytes must be at most %d, or a backup could not be restored", document.Largest)
	}
	_, seedErr := seed.NewRoutes(c.Seed.PublicURLs, c.Seed.ForwardAllow)
	return cmp.Or(checkNATS(c.NATS), seedErr, checkListen(c))
}
