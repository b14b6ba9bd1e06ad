package main

import (
	"fmt"
	"log/slog"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
)

// icepeakFlags lets an Icepeak server's command line start a gateway.
type icepeakFlags struct {
	Port    *uint16 `group:"Icepeak" after:"queue-expiry" flag:"port" as:"port" help:"Also serve Icepeak alone on this port of every interface."`
	Metrics string  `after:"queue-expiry" flag:"metrics" as:"warp-address" help:"Also serve metrics and health on this HOST:PORT; the host * is every interface."`
	SQLite  bool    `after:"max-icepeak-message-bytes" flag:"sqlite" as:"sqlite" help:"Refused, with the way to convert the database."`

	Ignored struct {
		QueueCapacity *string `flag:"queue-capacity" as:"unread" arg:"N" help:"The gateway sizes the write queue."`
		SyncInterval  *string `flag:"sync-interval" as:"unread" arg:"TIME" help:"Every write is stored before its answer; see --fsync."`
		Journaling    bool    `flag:"journaling" help:"Every write is stored before its answer; see --fsync."`
		SyncLog       bool    `flag:"sync-log" help:"Syncs are not logged."`
		File          bool    `flag:"file" help:"The document is stored under --data-dir, or in NATS."`
		SentryDSN     *string `flag:"sentry-dsn" as:"unread" arg:"DSN" hide:"all" help:"Errors go to the log, not to Sentry."`
		NoSentry      bool    `flag:"disable-sentry-logging" help:"Errors go to the log, not to Sentry."`
	} `group:"Icepeak's flags that have no effect here" after:"max-icepeak-message-bytes"`
}

// listeners returns what the flags add to --listen.
func (f *icepeakFlags) listeners() (listen []string) {
	if f.Port != nil {
		listen = append(listen, fmt.Sprintf("icepeak=:%d", *f.Port))
	}
	if f.Metrics != "" {
		listen = append(listen, "metrics="+f.Metrics)
	}
	return listen
}

func (f *icepeakFlags) logIgnored(log *slog.Logger) {
	for _, s := range flagtag.Settings(&f.Ignored) {
		if !s.Value.IsZero() {
			log.Info("ignoring a flag of Icepeak's", "flag", "--"+s.Flag, "why", s.Tag.Get("help"))
		}
	}
}
