package main

import (
	"os"
	"runtime/debug"
	"syscall"
)

// crashBySignal makes a panic or a fatal error end the process with SIGABRT. Go would exit with 2, which tells a
// supervisor that a setting is bad and that a restart is of no use.
func crashBySignal() {
	if os.Getenv("GOTRACEBACK") == "crash" {
		return // the operator wants a core file too
	}
	debug.SetTraceback("crash")
	// A core file would hold keys and messages.
	_ = syscall.Setrlimit(syscall.RLIMIT_CORE, &syscall.Rlimit{}) // a limit can always be lowered
}
