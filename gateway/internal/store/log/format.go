package log

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

var currentFormat = strconv.Itoa(store.FormatVersion)

// ofFormat1 lists the streams whose layout has not changed since. A store that has not been migrated stays readable for
// its release if this one creates any of them.
var ofFormat1 = append([]string{"document", "snapshots", "queues", "subscribers", "history", "history_snapshots"}, repairable...)

// formatOf returns the format version of a new stream. That of the meta stream is the whole store's.
func formatOf(kind string) string {
	if slices.Contains(ofFormat1, kind) {
		return "1"
	}
	return currentFormat
}

// Outdated reports whether the stream had an earlier format than this binary's when it was opened.
func (st *Stream) Outdated() bool { return st.Config.Metadata[FormatKey] != currentFormat }

// RaiseFormat stores Config with this binary's format version, so that earlier releases refuse to open the stream. It
// also extends the stream's id. A node of format 1 that is running takes that for another stream, and leaves the store.
func (st *Stream) RaiseFormat(ctx context.Context) error {
	config, suffix := st.Config, "."+currentFormat
	config.Metadata = maps.Clone(config.Metadata)
	config.Metadata[FormatKey] = currentFormat
	config.Metadata[idKey] = strings.TrimSuffix(config.Metadata[idKey], suffix) + suffix
	return st.store.Retry(ctx, func(ctx context.Context) error {
		_, err := st.configure(ctx, "UPDATE", config, config.Replicas)
		return err
	})
}
