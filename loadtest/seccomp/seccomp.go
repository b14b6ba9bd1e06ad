// Package seccomp starts programs with some system calls refused, as a
// container engine's profile refuses them. It is for tests and benchmarks, and
// is no sandbox.
package seccomp

import "os/exec"

// Start is cmd.Start for a process in which the given system calls fail with
// EPERM. The calling process is not affected.
func Start(cmd *exec.Cmd, calls ...uint32) error {
	result := make(chan error)
	go func() { // its thread keeps the filter, and ends with it
		err := Refuse(calls...)
		if err == nil {
			err = cmd.Start()
		}
		result <- err
	}()
	return <-result
}
