package storage

import (
	"context"
	"fmt"
	"net/http"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

func TestANodeWhoseDiskFilledDuringAWriteFailsHealthz(t *testing.T) {
	t.Parallel()
	disk := storetest.OnSmallDisk(t)
	if disk == "" {
		return
	}
	resize := func(options string) { must(t, syscall.Mount("", disk, "", syscall.MS_REMOUNT, options)) }
	resize("size=200m")
	data := filepath.Join(disk, "data")
	g := gt.Spawn(t, data)
	put(t, g.Target, "a", "kept")

	// With no inode left the disk seems to have room, and the write that needs a new file fails.
	var stat syscall.Statfs_t
	must(t, syscall.Statfs(disk, &stat))
	resize(fmt.Sprint("nr_inodes=", stat.Files-stat.Ffree))
	ctx, stopWriting := context.WithCancel(t.Context())
	var writer sync.WaitGroup
	writer.Go(func() {
		for i := 0; i < 40 && ctx.Err() == nil; i++ {
			_, _ = gt.TryDo(http.MethodPut, "http://"+g.Addr+"/icepeak/b", `"`+noise(500_000)+`"`) // the last one fails
		}
	})
	gt.Eventually(t, "/healthz fails", func() bool { return g.Admin(http.MethodGet, "/healthz", "").Status != http.StatusOK })
	stopWriting()
	resize("nr_inodes=10000")
	expect(t, g.Admin(http.MethodGet, "/healthz", ""), http.StatusServiceUnavailable, "restart this node")

	g.Kill()
	writer.Wait()
	g = gt.Spawn(t, data)
	put(t, g.Target, "b", "1")
	expect(t, get(g.Target, "a"), http.StatusOK, "kept")
	expect(t, g.Admin(http.MethodGet, "/healthz", ""), http.StatusOK)
}
