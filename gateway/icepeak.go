package gateway

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"time"

	wire "github.com/signalbox-gateway/signalbox/codec/icepeak"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/icepeak"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// IcepeakConfig configures the Icepeak protocol.
type IcepeakConfig struct {
	// DataFile is an Icepeak data file to load, with its journal, if the store
	// has no document yet. Neither file is ever changed.
	DataFile string
	// FirstSubscriptionDeadline is how long a reusable connection may stay open
	// without having subscribed.
	FirstSubscriptionDeadline time.Duration
	// MaxDocumentBytes bounds the document, as JSON without white space.
	MaxDocumentBytes int
	// MaxMessageBytes bounds a client's WebSocket message.
	MaxMessageBytes int
}

func (c IcepeakConfig) withDefaults() IcepeakConfig {
	c.FirstSubscriptionDeadline = cmp.Or(c.FirstSubscriptionDeadline, time.Second)
	c.MaxDocumentBytes = cmp.Or(c.MaxDocumentBytes, document.DefaultMaxBytes)
	c.MaxMessageBytes = cmp.Or(c.MaxMessageBytes, wire.MaxMessageBytes)
	return c
}

func (c IcepeakConfig) check() error {
	if c.MaxDocumentBytes > document.Largest {
		return fmt.Errorf("--max-document-bytes must be at most %d, or a backup could not be restored", document.Largest)
	}
	return cmp.Or(
		notNegative("--first-subscription-deadline-timeout", c.FirstSubscriptionDeadline),
		notNegative("--max-document-bytes", c.MaxDocumentBytes),
		notNegative("--max-icepeak-message-bytes", c.MaxMessageBytes),
	)
}

func (g *Gateway) startIcepeak(ctx context.Context) error {
	cfg := g.cfg.Icepeak
	if !g.cfg.serves(protocolIcepeak) {
		return nil
	}
	stored, err := document.Open(ctx, g.store, cfg.MaxDocumentBytes)
	if err == nil && cfg.DataFile != "" {
		err = icepeak.LoadDataFile(ctx, stored, g.storage.meta, cfg.DataFile, g.log)
	}
	if err != nil {
		return err
	}
	limits := g.server.Limits
	server := icepeak.New(g.server, icepeak.Options{
		Document: stored, Verifier: g.verifier, Deadline: cfg.FirstSubscriptionDeadline,
		AsksBackEnd:   g.cfg.Auth.URL != "" || g.cfg.AuthFunc != nil,
		DocumentBytes: limits.Define("max-document-bytes", cfg.MaxDocumentBytes, "the document would be larger than %d bytes"),
		MessageBytes:  limits.Define("max-icepeak-message-bytes", cfg.MaxMessageBytes, "the message is larger than %d bytes"),
	})
	g.onStop(server.Close)
	// A reusable connection brings its tokens later. A PUT without one is refused before its body is read.
	g.routes.icepeak = &web.Route{Socket: server.Socket, Request: server.Request, OpenSockets: true, BodyMethods: []string{http.MethodPut}, Screen: server.Screen}
	return nil
}
