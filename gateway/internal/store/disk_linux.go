package store

import (
	"os"

	"golang.org/x/sys/unix"
)

// allocate takes disk space for a file, if it can. The file's length stays 0, so a copy of it costs nothing.
func allocate(name string, size int64) {
	if file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE, 0o600); err == nil {
		_ = unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_KEEP_SIZE, 0, size) // the store also works without a reserve
		_ = file.Close()                                                      // nothing was written
	}
}
