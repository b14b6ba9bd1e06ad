package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/signalbox-gateway/signalbox/gateway"
)

func init() {
	register("backup", "Write all stored data to one file.", &backupCmd{})
	register("restore", "Load a backup into an empty store.", &restoreCmd{})
}

type backupCmd struct {
	storageFlags
	File string `arg:"" help:"File to write, or - for standard output."`
}

func (c *backupCmd) Run(ctx context.Context) error {
	var summary gateway.BackupSummary
	err := writeWhole(c.File, func(w io.Writer) (err error) {
		summary, err = gateway.Backup(ctx, c.cfg, w)
		return err
	})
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

func (c *restoreCmd) Run(ctx context.Context) (err error) {
	file := os.Stdin
	if c.File != "-" {
		if file, err = os.Open(c.File); err != nil {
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
	fmt.Fprintf(os.Stderr, "%s: documents %d, queues %d, queue messages %d, polling subscribers %d\n",
		verb, documents, s.Queues, s.Messages, s.Subscribers)
}
