package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	format "github.com/signalbox-gateway/signalbox/codec/backup"
	"github.com/signalbox-gateway/signalbox/gateway/internal/node"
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
	// Publications is those in topics' histories.
	Publications int
	// Revocations is the users whose tokens are revoked.
	Revocations int
	// Damaged is the queues and other things that BackupOptions.SkipDamaged cut short or left out.
	Damaged int
}

// BackupOptions say how [BackupWith] makes a backup.
type BackupOptions struct {
	// SkipDamaged saves all that is readable, instead of failing. A damaged queue
	// is saved up to its first missing message. Each omission is logged.
	SkipDamaged bool
	// Progress, if set, is told from time to time how many of the queues'
	// messages have been read. They are usually most of a backup.
	Progress func(done, total uint64)
}

// Backup writes all stored data to w, as one readable file with a format
// version and a checksum. Of cfg it uses DataDir, NATS and Logger.
//
// Gateways may run meanwhile, on an embedded store or on an external NATS. The
// backup has every write that was acknowledged before the call.
func Backup(ctx context.Context, cfg Config, w io.Writer) (BackupSummary, error) {
	return BackupWith(ctx, cfg, w, BackupOptions{})
}

// BackupWith is Backup with options.
func BackupWith(ctx context.Context, cfg Config, w io.Writer, options BackupOptions) (BackupSummary, error) {
	how, skipped := backup.Options{Progress: options.Progress}, 0
	if log := cfg.withDefaults().Logger; options.SkipDamaged {
		how.Skipped = func(cause error) {
			skipped++
			log.Warn("the backup leaves out what is damaged", "error", cause)
		}
	}
	summary, err := summarise(backup.Write(ctx, node.StoreOptions(cfg.withDefaults()), w, how))
	if errors.Is(err, store.ErrDamaged) && !options.SkipDamaged {
		err = fmt.Errorf("%w; --skip-damaged saves all the rest", err)
	}
	summary.Damaged = skipped
	return summary, err
}

// Restore loads a backup into a store that holds no data and that no gateway
// uses. Of cfg it uses DataDir, Fsync, NATS, History.Partitions and Logger.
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
		spooled, err := os.CreateTemp("", "signalbox-restore-")
		if err == nil {
			defer spooled.Close()
			err = spool(spooled, r)
		}
		if err != nil {
			return BackupSummary{}, fmt.Errorf("copying the backup to a temporary file: %w", err)
		}
		file = spooled
	}
	return summarise(backup.Restore(ctx, node.StoreOptions(cfg.withDefaults()), node.HistoryLayout(cfg.withDefaults()), file))
}

func summarise(s format.Summary, err error) (BackupSummary, error) {
	if errors.Is(err, store.ErrLocked) {
		err = fmt.Errorf("%w; stop the gateway first", err)
	}
	return BackupSummary{
		Document: s.Document, Queues: s.Queues, Messages: s.Messages, Subscribers: s.Subscribers,
		Publications: s.Publications, Revocations: s.Revocations,
	}, err
}

// spool takes away a new file's name, so that it is gone when closed, and fills it from r.
func spool(file *os.File, r io.Reader) error {
	if err := os.Remove(file.Name()); err != nil {
		return err
	}
	_, err := io.Copy(file, r)
	if err == nil {
		_, err = file.Seek(0, io.SeekStart)
	}
	return err
}
