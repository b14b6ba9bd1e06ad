//go:build !linux

package store

// allocate does nothing here, so another program can take all of the headroom.
func allocate(string, int64) {}
