// Package icepeak serves the document: REST, sockets to one path, and reusable sockets.
//
// The store tells the server of each change with the root it left. Roots never change, so a loop reads and
// encodes values with no lock. Each loop keeps its own subscriptions in a feed.
package icepeak

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/codec/icepeak"
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// Options configure a Server.
type Options struct {
	Document *document.Document
	// Verifier is nil when authorisation is off.
	Verifier *auth.Verifier
	// AsksBackEnd says that a back end may be shown a request's URL, to decide who gets in.
	AsksBackEnd bool
	// Deadline is how long a reusable connection may stay without having subscribed.
	Deadline time.Duration
	// DocumentBytes is the limit that Document was opened with.
	DocumentBytes, MessageBytes *limit.Limit
}

// Server is the protocol's state that all connections share.
type Server struct {
	Options

	limits   *limit.Set
	endpoint *loop.Endpoint
	feeds    []*feed // by loop

	latest        atomic.Pointer[version]
	subscriptions atomic.Int64 // by weight
	downloading   atomic.Int64 // bytes of the values being sent piece by piece

	running context.Context
	stop    context.CancelFunc
	syncing sync.WaitGroup

	changes, skipped, unauthorised, queueFull, storeFailed prometheus.Counter
}

// version is one change and the document that it left.
type version struct {
	number  uint64
	path    []string
	root    tree.Value
	written int64 // bytes put by all changes so far
}

// New returns the protocol's server. Close it after the loops have stopped.
func New(server *loop.Server, o Options) *Server {
	m := server.Metrics
	s := &Server{
		Options: o, limits: server.Limits,
		endpoint: server.Endpoint(loop.Endpoint{
			Protocol: "icepeak", MaxBytes: o.MessageBytes.Max, TooBig: o.MessageBytes, TooBigCode: icepeak.CloseTooLarge,
		}),
		changes:      m.Counter("icepeak_changes_total", "Changes to the document that this node has applied."),
		skipped:      m.Counter("icepeak_skipped_updates_total", "Updates that a slow subscriber skipped for a later one."),
		unauthorised: m.Refusals("unauthorised"),
		queueFull:    m.Refusals("document_write_queue"),
		storeFailed:  m.Refusals("document_store"),
	}
	s.running, s.stop = context.WithCancel(context.Background())
	m.GaugeFunc("icepeak_subscriptions", "Subscriptions to paths of the document.", s.subscriptions.Load)
	m.GaugeFunc("icepeak_document_bytes", "The size of the document as JSON.", func() int64 { return int64(o.Document.Root().Size()) })
	for _, l := range server.Loops {
		s.feeds = append(s.feeds, &feed{server: s, loop: l, versions: make(chan *version, feedBuffer)})
	}
	o.Document.Observe(s.changed)
	return s
}

// Close lets go of the document.
func (s *Server) Close() {
	s.stop()
	s.syncing.Wait()
}

// changed runs on the document's goroutine. It waits for a loop that is behind, which slows writers down to the
// pace at which their changes can be pushed.
func (s *Server) changed(path []string, root tree.Value) {
	v := &version{path: path, root: root}
	if previous := s.latest.Load(); previous != nil {
		v.number, v.written = previous.number+1, previous.written+int64(root.Get(path...).Size())
		s.changes.Inc()
	}
	// A new subscription is counted before it reads latest. So it sees this version there, or is seen here.
	s.latest.Store(v)
	for _, f := range s.feeds {
		if f.count.Load() == 0 {
			continue
		}
		select {
		case f.versions <- v:
			f.loop.Post(f, 0)
		case <-s.running.Done():
		}
	}
}

// Socket accepts a connection of either kind.
func (s *Server) Socket(h web.Incoming) {
	switch method, found := h.Query("method"); {
	case !found:
		h.Authorise(s.acceptSingle)
	case method == "reusable":
		s.acceptReusable(h)
	default:
		h.Reject(http.StatusBadRequest, errors.New(`"method" must be "reusable", or left out`))
	}
}

var errNotAllowed = errors.New("not allowed")

// allow returns the keys of a URL's path if the grant allows them, and otherwise the status to refuse with.
func (s *Server) allow(path string, grant *auth.Grant, allows func(*auth.Grant, []string) bool) (keys []string, status int, err error) {
	keys, err = icepeak.SplitURLPath(path, s.depth())
	if err != nil {
		return nil, http.StatusBadRequest, s.nameLimit(err)
	}
	if !allows(grant, keys) {
		s.unauthorised.Inc()
		return nil, http.StatusUnauthorized, errNotAllowed
	}
	return keys, 0, nil
}

func (s *Server) depth() jsonscan.Depth { return jsonscan.Depth(s.limits.JSONDepth.Max) }

// nameLimit counts an error that comes from a limit, and returns the one that names its flag.
func (s *Server) nameLimit(err error) error {
	switch {
	case errors.Is(err, jsonscan.ErrTooDeep):
		return s.limits.JSONDepth.Refuse()
	case errors.Is(err, document.ErrTooLarge):
		return s.DocumentBytes.Refuse()
	case errors.Is(err, document.ErrWriteQueueFull):
		s.queueFull.Inc()
	case errors.Is(err, store.ErrFull), errors.Is(err, store.ErrUnavailable), errors.Is(err, store.ErrDamaged):
		s.storeFailed.Inc()
	}
	return err
}
