// Package repo finds the repository's files for tests.
package repo

import (
	"os"
	"path/filepath"
)

// start is the folder of the package under test. It is read before any test can leave it.
var start, _ = os.Getwd()

// Path returns the absolute form of a path that starts at the top of the repository.
func Path(path string) string {
	for dir := start; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return filepath.Join(dir, path)
		}
	}
	panic("no go.mod above " + start)
}
