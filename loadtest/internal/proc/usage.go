// Package proc reads what another process has used.
package proc

import "time"

// Usage is what a process has used.
type Usage struct {
	// CPU is the user and system time of all its threads since it started.
	CPU time.Duration
	// Memory is its resident bytes. On Linux it leaves out mapped files, such as the program's own code.
	Memory int64
}
