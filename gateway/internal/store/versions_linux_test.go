package store_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

// From 2.14 on, such a server stops JetStream and leaves the write unanswered.
func TestAServerThatAnswersAWriteToItsFullDiskNamesTheCause(t *testing.T) {
	disk := storetest.OnSmallDisk(t)
	if disk == "" {
		return
	}
	for _, version := range natstest.Supported {
		t.Run(version.Name, func(t *testing.T) {
			dir := filepath.Join(disk, "store")
			t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
			s := storetest.Open(t, store.Options{URL: version.Single(t, fmt.Sprintf("jetstream { store_dir: %q, max_file_store: 1GB }", dir)).URL()})
			st := openStream(t, s, "queues", jetstream.StreamConfig{})
			patience := store.AttemptTimeout
			if version == natstest.Oldest {
				patience = time.Minute
			}
			ctx, cancel := context.WithTimeout(t.Context(), patience)
			defer cancel()
			var err error
			for i := 0; i < 100 && err == nil; i++ {
				_, err = st.Write(ctx, st.Message("key", make([]byte, 900_000)))
			}
			unanswered := version != natstest.Oldest && errors.Is(err, context.DeadlineExceeded)
			if !unanswered && !errors.Is(err, store.ErrFull) {
				t.Errorf("got %v", err)
			}
		})
	}
}
