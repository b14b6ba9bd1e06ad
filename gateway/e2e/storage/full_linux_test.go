package storage

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

func TestAStoreOnAFullDiskStartsReadsAndShrinks(t *testing.T) {
	t.Parallel()
	disk := storetest.OnSmallDisk(t)
	if disk == "" {
		return
	}
	other := filepath.Join(disk, "another program's")
	must(t, os.WriteFile(other+" first", make([]byte, 10<<20), 0o600))
	checkFullStore(t, gt.Start(t, inDir(filepath.Join(disk, "data"))), func() {
		if err := os.WriteFile(other, make([]byte, 48<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("filling the disk: %v", err)
		}
	}, func() { must(t, os.Remove(other)) })
}
