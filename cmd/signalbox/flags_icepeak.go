package main

import (
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
	"github.com/signalbox-gateway/signalbox/gateway"
)

// icepeakFlags lets an Icepeak server's command line start a gateway.
type icepeakFlags struct {
	port    *uint16 // nil if not given
	metrics string
	ignored []settings.Flag
}

func (f *icepeakFlags) flags(c *gateway.Config) settings.Group {
	return settings.Group{Title: "Icepeak", Flags: []settings.Flag{
		settings.Scalar(&f.port, "port", "PORT", "", "Also serve Icepeak alone on this port of every interface.", settings.ParsePort),
		settings.Scalar(&f.metrics, "metrics", "ADDR", "", "Also serve metrics and health on this HOST:PORT; the host * is every interface.", parseWarpAddress),
		settings.Text(&c.Icepeak.DataFile, "data-file", "FILE", "Load this Icepeak data file and its journal if the store has no document. Neither is ever changed."),
		settings.Scalar(&c.Icepeak.FirstSubscriptionDeadline, "first-subscription-deadline-timeout", "TIME", settings.FormatDuration(c.Icepeak.FirstSubscriptionDeadline),
			"For a reusable connection to subscribe. A bare number is microseconds; 0 waits for ever.", settings.DurationOr(settings.Never, time.Microsecond)),
		settings.Size(&c.Icepeak.MaxDocumentBytes, "max-document-bytes", "The document, as JSON without white space."),
		settings.Size(&c.Icepeak.MaxMessageBytes, "max-icepeak-message-bytes", "An Icepeak client's WebSocket message."),
		settings.NewFlag(new(bool), "sqlite", "", "", "Refused, with the way to convert the database.", refuseSQLite),
	}}
}

func (f *icepeakFlags) ignoredFlags() settings.Group {
	const synced, noSentry = "Every write is stored before its answer; see --fsync.", "Errors go to the log, not to Sentry."
	f.ignored = []settings.Flag{
		settings.Unread(new(*string), "queue-capacity", "N", "The gateway sizes the write queue."),
		settings.Unread(new(*string), "sync-interval", "TIME", synced),
		settings.Toggle(new(bool), "journaling", synced),
		settings.Toggle(new(bool), "sync-log", "Syncs are not logged."),
		settings.Toggle(new(bool), "file", "The document is stored under --data-dir, or in NATS."),
		settings.Unread(new(*string), "sentry-dsn", "DSN", noSentry).Secret(),
		settings.Toggle(new(bool), "disable-sentry-logging", noSentry),
	}
	return settings.Group{Title: "Icepeak's flags that have no effect here", Flags: f.ignored}
}

// listeners returns what the flags add to --listen.
func (f *icepeakFlags) listeners() (listen []string) {
	if f.port != nil {
		listen = append(listen, fmt.Sprintf("icepeak=:%d", *f.port))
	}
	if f.metrics != "" {
		listen = append(listen, "metrics="+f.metrics)
	}
	return listen
}

func (f *icepeakFlags) logIgnored(log *slog.Logger) {
	for _, ignored := range f.ignored {
		if !ignored.Target.IsZero() {
			log.Info("ignoring a flag of Icepeak's", "flag", "--"+ignored.Name, "why", ignored.Help)
		}
	}
}

// warpHosts are the wildcards of Icepeak's web server.
var warpHosts = map[string]string{"*": "", "*4": "", "*6": "", "!4": "0.0.0.0", "!6": "[::]"}

func parseWarpAddress(word string) (string, error) {
	host, port, _ := strings.Cut(word, ":")
	if wildcard, ok := warpHosts[host]; ok {
		word = wildcard + ":" + port
	}
	return settings.ParseAddress(word)
}

func refuseSQLite(*kong.DecodeContext, reflect.Value) error {
	return errors.New(`this server reads no SQLite. Run "sqlite3 icepeak.db 'SELECT value FROM icepeak' > icepeak.json", ` +
		`copy icepeak.db.journal (if there is one) to icepeak.json.journal, and start with --data-file icepeak.json`)
}
