package metrics

import (
	"fmt"
	"log/slog"
	"runtime/debug"
)

// Contain runs fn, and reports whether it returned. A panic is logged under
// where and counted instead of ending the process.
func (r *Registry) Contain(log *slog.Logger, where string, fn func()) (ok bool) {
	defer func() {
		if cause := recover(); cause != nil {
			r.Panics.Inc()
			log.Error("panic contained", "in", where, "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
		}
	}()
	fn()
	return true
}
