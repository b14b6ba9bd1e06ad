package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
	"github.com/signalbox-gateway/signalbox/gateway"
)

// storageFlags is embedded by the commands that open the store.
type storageFlags struct{ cfg gateway.Config }

func (s *storageFlags) Settings() []flagtag.Setting {
	return slices.DeleteFunc(flagtag.Settings(&s.cfg), func(s flagtag.Setting) bool { return s.Group != "Storage and cluster" })
}

// check refuses storage settings that a gateway would refuse.
func (s *storageFlags) check() error {
	if _, err := gateway.New(s.cfg); err != nil {
		return usageError{err}
	}
	return nil
}

type backupCmd struct {
	storageFlags
	SkipDamaged bool   `help:"Save all that is readable of a damaged store, instead of failing."`
	File        string `arg:"" help:"File to write, or - for standard output."`
}

func (c *backupCmd) Run(ctx context.Context) error {
	if err := c.check(); err != nil {
		return err
	}
	const progressInterval = 100 * time.Millisecond
	var shown time.Time
	show := statusLine(os.Stderr)
	progress := func(done, total uint64) {
		if time.Since(shown) > progressInterval && total > 0 {
			shown = time.Now()
			show(fmt.Sprintf("Backing up: %d%% (%d of %d queue messages)", 100*done/total, done, total))
		}
	}
	var summary gateway.BackupSummary
	err := writeWhole(c.File, func(w io.Writer) (err error) {
		summary, err = gateway.BackupWith(ctx, c.cfg, w, gateway.BackupOptions{SkipDamaged: c.SkipDamaged, Progress: progress})
		return err
	})
	show("")
	if err == nil {
		reportTransfer("Backed up", summary)
	}
	return err
}

// writeWhole has write fill the named file, which until then keeps what it held. Only its owner may read it.
func writeWhole(name string, write func(io.Writer) error) error {
	if name == "-" {
		return write(os.Stdout)
	}
	if info, err := os.Stat(name); err == nil && !info.Mode().IsRegular() {
		device, err := os.OpenFile(name, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(write(device), device.Close())
	}
	if target, err := filepath.EvalSymlinks(name); err == nil {
		name = target
	}
	dir, err := os.Open(filepath.Dir(name))
	if err != nil {
		return err
	}
	defer dir.Close()
	file, err := os.CreateTemp(dir.Name(), filepath.Base(name)+".partial-")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	if err := errors.Join(write(file), file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), name); err != nil {
		return err
	}
	return dir.Sync()
}

type restoreCmd struct {
	storageFlags
	File string `arg:"" help:"File to read, or - for standard input."`
}

func (c *restoreCmd) Settings() []flagtag.Setting {
	partitions := flagtag.Of(&c.cfg, &c.cfg.History.Partitions)
	return append(c.storageFlags.Settings(), partitions)
}

func (c *restoreCmd) Run(ctx context.Context) (err error) {
	if err := c.check(); err != nil {
		return err
	}
	file := os.Stdin
	if c.File != "-" {
		file, err = os.Open(c.File)
		if err != nil {
			return err
		}
		defer file.Close()
	}
	summary, err := gateway.Restore(ctx, c.cfg, file)
	if err == nil {
		reportTransfer("Restored", summary)
	}
	return err
}

// reportTransfer writes to standard error, since the backup itself may be on standard output.
func reportTransfer(verb string, s gateway.BackupSummary) {
	documents := 0
	if s.Document {
		documents = 1
	}
	fmt.Fprintf(os.Stderr, "%s: documents %d, queues %d, queue messages %d, polling subscribers %d",
		verb, documents, s.Queues, s.Messages, s.Subscribers)
	for _, rare := range []struct {
		what  string
		count int
	}{{"publications in histories", s.Publications}, {"revocations", s.Revocations}, {"damaged and not saved whole", s.Damaged}} {
		if rare.count > 0 {
			fmt.Fprintf(os.Stderr, ", %s %d", rare.what, rare.count)
		}
	}
	fmt.Fprintln(os.Stderr)
}
