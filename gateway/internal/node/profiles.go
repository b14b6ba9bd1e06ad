package node

import (
	"net/http"
	"net/http/pprof"
	"runtime"
	"sync"
	"time"
)

// profiles serves all that is under /debug/pprof/.
func profiles() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	mux.Handle("/debug/pprof/mutex", mutexProfile)
	mux.Handle("/debug/pprof/block", blockProfile)
	return mux
}

// blockSampleInterval is how much waiting there is for each sample, on average.
const blockSampleInterval = 10 * time.Microsecond

// The rates belong to the process, so all of its gateways share these.
var (
	mutexProfile = &sampledProfile{start: func() (stop func()) {
		before := runtime.SetMutexProfileFraction(1)
		return func() { runtime.SetMutexProfileFraction(before) }
	}}
	blockProfile = &sampledProfile{start: func() (stop func()) {
		runtime.SetBlockProfileRate(int(blockSampleInterval))
		return func() { runtime.SetBlockProfileRate(0) } // the runtime does not say what it was
	}}
)

// sampledProfile is a profile whose samples cost time, and so are taken only during requests with ?seconds=.
type sampledProfile struct {
	start func() (stop func())

	mu       sync.Mutex
	requests int
	stop     func()
}

func (p *sampledProfile) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.FormValue("seconds") != "" {
		p.begin()
		defer p.end()
	}
	pprof.Index(w, r)
}

func (p *sampledProfile) begin() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.requests++
	if p.requests == 1 {
		p.stop = p.start()
	}
}

func (p *sampledProfile) end() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.requests--
	if p.requests == 0 {
		p.stop()
	}
}
