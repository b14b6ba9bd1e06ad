package seed

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	wire "github.com/signalbox-gateway/signalbox/codec/seed"
)

const (
	// writeTimeout ends a link whose server has stopped reading.
	writeTimeout = 30 * time.Second
	// readWindow is how much of a server's output may be on its way to the client before the link stops reading.
	readWindow = 64 << 10
	// minReadLimit lets another server take larger messages than this gateway does.
	minReadLimit = 1 << 20
	// envelopeDepth is how much deeper than a request a server's message may nest.
	envelopeDepth = 4
	// maxUnanswered ends a link whose server reads and never answers.
	maxUnanswered = 1 << 16
	// requestWeight is what a waiting request costs besides its bytes.
	requestWeight = 32
)

var errUnanswered = fmt.Errorf("the server has left %d requests unanswered", maxUnanswered)

// fate is what becomes of the response to a request that a link has sent.
type fate bool

const (
	relayed   fate = true
	swallowed fate = false // the client did not ask for it, and matches responses by order
)

// link is one client's connection to another server, with a goroutine that reads and one that writes.
type link struct {
	session *session
	url     string
	cancel  context.CancelFunc
	wake    chan struct{} // for the writer
	resume  chan struct{} // for the reader

	// Owned by the loop.
	fates  []fate
	paused bool // the reader waits for the client

	mu          sync.Mutex
	unsent      [][]byte
	unsentBytes int
	ended       bool
}

func (s *session) openLink(url string) error {
	h := s.handler
	route, err := h.Routes.route(url)
	if err != nil {
		h.notAllowed.Inc()
		return err
	}
	if err := s.checkRoomForURL(); err != nil {
		return err
	}
	if err := h.Server.Borrow(); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(s.ctx)
	l := &link{session: s, url: url, cancel: cancel, wake: make(chan struct{}, 1), resume: make(chan struct{}, 1)}
	if s.links == nil {
		s.links = map[string]*link{}
	}
	s.links[url] = l
	h.links.Add(1)
	h.work(s.conn, func() {
		defer l.release()
		err := l.run(ctx, route)
		if errors.Is(err, errNotPublic) {
			h.notAllowed.Inc()
		}
		s.conn.Post(func() { l.drop(err) })
	})
	return nil
}

func (l *link) current() bool { return l.session.links[l.url] == l }

// drop ends the link and tells the client, once.
func (l *link) drop(cause error) {
	if l.current() {
		l.cancel()
		delete(l.session.links, l.url)
		l.session.disconnected(l.url, cause)
	}
}

// release gives back what the link was counted for.
func (l *link) release() {
	h := l.session.handler
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ended, l.unsent = true, nil
	l.charge(-l.unsentBytes)
	h.links.Add(-1)
	h.Server.Return()
}

func (l *link) charge(bytes int) {
	l.unsentBytes += bytes
	l.session.handler.unsentBytes.Add(int64(bytes))
}

// enqueue has request sent after those before it, or fails if the server is too far behind.
func (l *link) enqueue(request []byte, response fate) error {
	h := l.session.handler
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.ended:
		return errNotConnected
	case len(l.fates) >= maxUnanswered:
		return errUnanswered
	case l.unsentBytes > h.Server.Limits.PendingBytes.Max:
		return h.Server.Limits.PendingBytes.Refuse()
	case l.unsentBytes > readWindow && h.unsentBytes.Load() > int64(h.Server.Limits.TotalPendingBytes.Max):
		return h.Server.Limits.TotalPendingBytes.Refuse()
	}
	l.fates, l.unsent = append(l.fates, response), append(l.unsent, request)
	l.charge(len(request) + requestWeight)
	select {
	case l.wake <- struct{}{}:
	default:
	}
	return nil
}

// run connects, and relays until either side fails.
func (l *link) run(ctx context.Context, route route) error {
	server, err := route.dial(ctx)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	var writer sync.WaitGroup
	writer.Go(func() { cancel(l.write(ctx, server)) })
	cancel(l.read(ctx, server))
	_ = server.CloseNow() // the reason is already known
	writer.Wait()
	return context.Cause(ctx)
}

func (l *link) write(ctx context.Context, server *websocket.Conn) error {
	for {
		l.mu.Lock()
		requests := l.unsent
		l.unsent = nil
		l.mu.Unlock()
		for _, request := range requests {
			writeCtx, cancel := context.WithTimeout(ctx, writeTimeout)
			err := server.Write(writeCtx, websocket.MessageText, request)
			cancel()
			if err != nil {
				return err
			}
			l.mu.Lock()
			l.charge(-len(request) - requestWeight)
			l.mu.Unlock()
		}
		select {
		case <-l.wake:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (l *link) read(ctx context.Context, server *websocket.Conn) error {
	limits := l.session.handler.Server.Limits
	server.SetReadLimit(int64(max(minReadLimit, 8*limits.PacketChars.Max)))
	depth := jsonscan.Depth(limits.JSONDepth.Max + envelopeDepth)
	for window := 0; ; {
		_, data, err := server.Read(ctx)
		if err != nil {
			return err
		}
		message, err := depth.Valid(data)
		if err != nil {
			return fmt.Errorf("the server sent a bad message: %w", err)
		}
		members, _ := depth.Object(nil, message) // what is not an object is no response
		isResponse := wire.IsResponse(members)
		window += len(message) + len(l.url) + requestWeight
		pause := window >= readWindow
		l.session.conn.PostSized(len(message), func() { l.relay(message, isResponse, pause) })
		if pause {
			select {
			case <-l.resume:
				window = 0
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
}

func (l *link) relay(message []byte, isResponse, pause bool) {
	if !l.current() {
		return
	}
	outcome := relayed
	if isResponse && len(l.fates) > 0 {
		outcome, l.fates = l.fates[0], l.fates[1:]
	}
	if outcome == relayed {
		l.session.conn.Send(wire.AppendForward(l.session.scratch(), l.url, message))
	}
	l.paused = pause
	l.resumeReader()
}

// resumeReader lets a paused reader go on, unless the client is behind.
func (l *link) resumeReader() {
	if l.paused && !l.session.conn.Congested() {
		l.paused = false
		l.resume <- struct{}{}
	}
}
