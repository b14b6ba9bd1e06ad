package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	format "github.com/signalbox-gateway/signalbox/codec/backup"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/backup"
)

// BackupSummary says what a backup holds.
type BackupSummary struct {
	// Document is false if the Icepeak document was never written.
	Document bool
	// Queues is the Seed queues, and Messages those in them all.
	Queues, Messages int
	// Subscribers is the polling subscribers.
	Subscribers int
}

// Backup writes all stored data to w, as one readable file with a format
// version and a checksum. Of cfg it uses DataDir, NATS and Logger.
//
// An embedded store's gateway must be stopped. On an external NATS the gateways
// may run, and the backup has every write acknowledged before the call.
func Backup(ctx context.Context, cfg Config, w io.Writer) (BackupSummary, error) {
	return cfg.transfer(func(options store.Options) (format.Summary, error) {
		return backup.Write(ctx, options, w, backup.Options{})
	})
}

// Restore loads a backup into a store that holds no data and that no gateway
// uses. Of cfg it uses DataDir, Fsync, NATS and Logger.
//
// A file that is cut, damaged or from a newer release is refused with nothing
// changed. To know that, Restore reads r twice, from a temporary copy unless r
// can seek. After an interrupted restore no gateway starts on the store until
// Restore has been called again with the same backup.
func Restore(ctx context.Context, cfg Config, r io.Reader) (BackupSummary, error) {
	file, canSeek := r.(io.ReadSeeker)
	if canSeek {
		_, err := file.Seek(0, io.SeekCurrent) // a pipe is an *os.File too
		canSeek = err == nil
	}
	if !canSeek {
		spooled, err := spool(r)
		if err != nil {
			return BackupSummary{}, fmt.Errorf("copying the backup to a temporary file: %w", err)
		}
		defer spooled.Close()
		file = spooled
	}
	return cfg.transfer(func(options store.Options) (format.Summary, error) {
		return backup.Restore(ctx, options, file)
	})
}

func (c Config) transfer(run func(store.Options) (format.Summary, error)) (BackupSummary, error) {
	c = c.withDefaults()
	options, err := c.storeOptions()
	if err != nil {
		return BackupSummary{}, err
	}
	defer options.Conn.Close() // fine on nil
	s, err := run(options)
	if errors.Is(err, store.ErrLocked) {
		err = fmt.Errorf("%w; stop the gateway first", err)
	}
	return BackupSummary{Document: s.Document, Queues: s.Queues, Messages: s.Messages, Subscribers: s.Subscribers}, err
}

// storeOptions describes the store of a Config with its defaults. The caller closes Conn.
func (c *Config) storeOptions() (options store.Options, err error) {
	options = store.Options{
		DataDir: c.DataDir, Fsync: store.Fsync(c.Fsync), Prefix: c.NATS.Prefix,
		MaxBytes: int64(c.Limits.StoreBytes), Logger: c.Logger,
	}
	if c.NATS.URL != "" {
		options.Conn, err = c.NATS.dial("store")
	}
	return options, err
}

// spool copies r to a file with no name, which is gone when closed.
func spool(r io.Reader) (*os.File, error) {
	file, err := os.CreateTemp("", "signalbox-restore-")
	if err != nil {
		return nil, err
	}
	if err = os.Remove(file.Name()); err == nil {
		_, err = io.Copy(file, r)
	}
	if err == nil {
		_, err = file.Seek(0, io.SeekStart)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}
