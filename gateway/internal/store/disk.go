package store

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Once a write fails on a full disk, JetStream takes no more until it is restarted. So the embedded store refuses
// writes before the disk is full, and takes them again when there is room.
const (
	// diskHeadroom is the least free space that ordinary writes leave.
	diskHeadroom = 32 << 20
	// diskFloor is the free space that every write leaves, for JetStream's index and for rewriting a block.
	diskFloor = 1 << 20
	// reserveBytes of the headroom are held in a file, so that no other program can take them.
	reserveBytes = 12 << 20
	// blockBytes is the size of JetStream's files.
	blockBytes  = 8 << 20
	reserveName = "reserve"
)

// disk is the embedded store's Headroom.
type disk struct {
	dir       string
	liveBytes func() int64 // in the messages that are not deleted

	mu       sync.Mutex
	held     bool  // the reserve file exists
	deleted  int64 // see reclaimable
	measured time.Time
}

func openDisk(dir string) *disk {
	_, err := os.Stat(filepath.Join(dir, reserveName))
	d := &disk{dir: dir, held: err == nil}
	_ = d.Use(0) // makes room for JetStream to start in, and if that fails JetStream says so
	return d
}

func (d *disk) Keep(_ context.Context, size, snapshot int) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	free, err := d.free()
	if d.held {
		free += reserveBytes
	}
	need := max(diskHeadroom, int64(snapshot)+diskHeadroom/2)
	if lack := need + int64(size) - free; err == nil && lack > 0 && lack > d.reclaimable() {
		return fmt.Errorf("%w: its disk has less than %d MiB free", ErrFull, need>>20)
	}
	if err == nil && !d.held {
		d.held = true // also on a file system that cannot allocate, which is not asked again
		allocate(filepath.Join(d.dir, reserveName), reserveBytes)
	}
	return err
}

// reclaimable returns the room that deleted messages take, up to one block. JetStream does not rewrite the block that it
// appends to, so a store that refused all writes would never get that room back.
func (d *disk) reclaimable() int64 {
	if time.Since(d.measured) > time.Second {
		var onDisk int64
		blocks, _ := fs.Glob(os.DirFS(d.dir), "jetstream/*/streams/*/msgs/*.blk") // the pattern is valid
		for _, name := range blocks {
			if info, err := os.Stat(filepath.Join(d.dir, name)); err == nil {
				onDisk += info.Size()
			}
		}
		d.deleted, d.measured = min(onDisk-d.liveBytes(), blockBytes), time.Now()
	}
	return d.deleted
}

func (d *disk) Use(size int) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	free, err := d.free()
	if err == nil && d.held && free-int64(size) < reserveBytes {
		d.held = false
		_ = os.Remove(filepath.Join(d.dir, reserveName)) // the free space shows whether it helped
		free, err = d.free()
	}
	if err == nil && free-int64(size) < diskFloor {
		return fmt.Errorf("%w: its disk has no room left", ErrFull)
	}
	return err
}

// Refused can do nothing: JetStream has met a full disk, and has stopped writing.
func (*disk) Refused(context.Context, bool) error { return nil }

func (d *disk) free() (int64, error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(d.dir, &stat); err != nil {
		return 0, fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	if stat.Blocks == 0 { // some network file systems report no size at all
		return 1 << 62, nil
	}
	return int64(stat.Bavail) * int64(stat.Bsize), nil //nolint:unconvert // Bsize has another type on macOS.
}

// DiskFree returns the free space on the embedded store's disk. It returns false for an external NATS.
func (s *Store) DiskFree() (bytes int64, ok bool) {
	if s.Shared() {
		return 0, false
	}
	bytes, err := s.embedded.disk.free()
	return bytes, err == nil
}
