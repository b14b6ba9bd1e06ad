package seed

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	wire "github.com/signalbox-gateway/signalbox/codec/seed"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	// writeTimeout ends an upstream whose server has stopped reading.
	writeTimeout = 30 * time.Second
	// finishTimeout is how long an upstream may outlive its client, to pass on the last requests.
	finishTimeout = 5 * time.Second
	// readWindow is how much of a server's output may be on its way to the client before the upstream stops reading.
	readWindow = 64 << 10
	// minReadLimit lets another server take larger messages than this gateway does.
	minReadLimit = 1 << 20
	// envelopeDepth is how much deeper than a request a server's message may nest.
	envelopeDepth = 4
	// maxUnanswered ends an upstream whose server reads and never answers.
	maxUnanswered = 1 << 16
	// requestWeight is what a waiting request costs besides its bytes.
	requestWeight = 32
)

var errUnanswered = fmt.Errorf("the server has left %d requests unanswered", maxUnanswered)

// awaited is a place in the order of an upstream's responses.
type awaited struct {
	// discard drops the response to a ping that the client did not forward. The client would
	// mistake it for the response to one of its own requests.
	discard bool
	// refusal is for a request that was never sent. It is answered when those before it have been.
	refusal error
}

// upstream is one client's connection to another server, with a goroutine that reads and one that writes.
type upstream struct {
	session *session
	account *limit.Account
	url     string
	cancel  context.CancelFunc
	wake    chan struct{} // for the writer
	resume  chan struct{} // for the reader

	// Owned by the loop.
	awaited []awaited // the first is never a refusal
	paused  bool      // the reader waits for the client

	mu          sync.Mutex
	unsent      [][]byte
	unsentBytes int
	ended       bool
}

func (s *session) openUpstream(url string) error {
	h := s.handler
	client, err := h.Routes.route(url)
	if err != nil {
		h.notAllowed.Inc()
		return err
	}
	if err := s.checkRoomForURL(); err != nil {
		return err
	}
	account := s.conn.Account()
	if err := h.Server.Borrow(account); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(h.ctx)
	u := &upstream{
		session: s, account: account, url: url, cancel: cancel,
		wake: make(chan struct{}, 1), resume: make(chan struct{}, 1),
	}
	if s.upstreams == nil {
		s.upstreams = map[string]*upstream{}
	}
	s.upstreams[url] = u
	h.upstreams.Add(1)
	h.work(s.conn, func() {
		defer u.release()
		err := u.run(ctx, client)
		if errors.Is(err, errNotPublic) {
			h.notAllowed.Inc()
		}
		s.conn.Post(func() { u.drop(err) })
	})
	return nil
}

func (u *upstream) current() bool { return u.session.upstreams[u.url] == u }

// drop ends the upstream and tells the client, once.
func (u *upstream) drop(cause error) {
	if u.current() {
		u.cancel()
		delete(u.session.upstreams, u.url)
		u.session.disconnected(u.url, cause)
	}
}

// finish ends the upstream of a client that has gone. Unanswered requests may not have reached the server yet, so they
// get time for that.
func (u *upstream) finish() {
	if len(u.awaited) == 0 {
		u.cancel()
	} else {
		time.AfterFunc(finishTimeout, u.cancel)
	}
}

// release gives back what the upstream was counted for.
func (u *upstream) release() {
	h := u.session.handler
	u.mu.Lock()
	defer u.mu.Unlock()
	u.ended, u.unsent = true, nil
	u.charge(-u.unsentBytes)
	h.upstreams.Add(-1)
	h.Server.Return(u.account)
}

func (u *upstream) charge(bytes int) {
	u.unsentBytes += bytes
	u.account.Add(limit.Forwarded, bytes)
	u.session.handler.unsentBytes.Add(int64(bytes))
}

// enqueue has message sent after those before it, or fails if the server is too far behind.
func (u *upstream) enqueue(message []byte, response awaited) error {
	h := u.session.handler
	u.mu.Lock()
	defer u.mu.Unlock()
	switch {
	case u.ended:
		return errNotConnected
	case len(u.awaited) >= maxUnanswered:
		return errUnanswered
	case u.unsentBytes > h.Server.Limits.PendingBytes.Max:
		return h.Server.Limits.PendingBytes.Refuse()
	case u.unsentBytes > readWindow && h.unsentBytes.Load() > int64(h.Server.Limits.TotalPendingBytes.Max):
		return h.Server.Limits.TotalPendingBytes.Refuse()
	case u.unsentBytes > readWindow:
		if err := u.account.Check(limit.Forwarded, 0, h.Server.Limits.TotalPendingBytes.Max); err != nil {
			return err
		}
	}
	u.awaited, u.unsent = append(u.awaited, response), append(u.unsent, message)
	u.charge(len(message) + requestWeight)
	wait.Wake(u.wake)
	return nil
}

// run connects, and relays until either side fails.
func (u *upstream) run(ctx context.Context, client *http.Client) error {
	server, err := dial(ctx, client, u.url)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	var writer sync.WaitGroup
	writer.Go(func() { cancel(u.write(ctx, server)) })
	cancel(u.read(ctx, server))
	_ = server.CloseNow() // the reason is already known
	writer.Wait()
	return context.Cause(ctx)
}

func (u *upstream) write(ctx context.Context, server *websocket.Conn) error {
	for {
		if err := u.writeUnsent(ctx, server); err != nil {
			return err
		}
		select {
		case <-u.wake:
		case <-u.session.ctx.Done():
			// Without the closing handshake, a reset could make the server lose the last requests.
			return errors.Join(u.writeUnsent(ctx, server), server.Close(websocket.StatusNormalClosure, ""))
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (u *upstream) writeUnsent(ctx context.Context, server *websocket.Conn) error {
	u.mu.Lock()
	requests := u.unsent
	u.unsent = nil
	u.mu.Unlock()
	for _, message := range requests {
		writeCtx, cancel := context.WithTimeout(ctx, writeTimeout)
		err := server.Write(writeCtx, websocket.MessageText, message)
		cancel()
		if err != nil {
			return err
		}
		u.mu.Lock()
		u.charge(-len(message) - requestWeight)
		u.mu.Unlock()
	}
	return nil
}

func (u *upstream) read(ctx context.Context, server *websocket.Conn) error {
	limits := u.session.handler.Server.Limits
	server.SetReadLimit(int64(max(minReadLimit, 8*limits.PacketChars.Max)))
	depth := jsonscan.Depth(limits.JSONDepth.Max + envelopeDepth)
	for window := 0; ; {
		_, data, err := server.Read(ctx)
		if err != nil {
			return err
		}
		members, err := depth.Object(nil, data)
		if err != nil && !errors.Is(err, jsonscan.ErrNotObject) { // what is not an object is no response
			return fmt.Errorf("the server sent a bad message: %w", err)
		}
		message := jsonscan.Trim(data)
		isResponse := wire.IsResponse(members)
		window += len(message) + len(u.url) + requestWeight
		pause := window >= readWindow
		u.session.conn.PostSized(len(message), func() { u.relay(message, isResponse, pause) })
		if pause {
			select {
			case <-u.resume:
				window = 0
			case <-u.session.ctx.Done():
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
}

func (u *upstream) relay(message []byte, isResponse, pause bool) {
	if !u.current() {
		return
	}
	var response awaited
	if isResponse && len(u.awaited) > 0 {
		response, u.awaited = u.awaited[0], u.awaited[1:]
	}
	if !response.discard {
		u.send(message)
	}
	u.sendRefusals()
	u.paused = pause
	u.resumeReader()
}

// refuse answers a request in the server's place.
func (u *upstream) refuse(cause error) {
	if len(u.awaited) >= maxUnanswered {
		u.drop(errUnanswered)
		return
	}
	u.awaited = append(u.awaited, awaited{refusal: cause})
	u.sendRefusals()
}

func (u *upstream) sendRefusals() {
	for ; len(u.awaited) > 0 && u.awaited[0].refusal != nil; u.awaited = u.awaited[1:] {
		u.send(wire.AppendRefusal(nil, wire.Unknown, u.awaited[0].refusal))
	}
}

func (u *upstream) send(message []byte) {
	u.session.sendForwarded(wire.AppendForward(u.session.scratch(), u.url, message))
}

// resumeReader lets a paused reader go on, unless the client is behind.
func (u *upstream) resumeReader() {
	if u.paused && !u.session.conn.Congested() {
		u.paused = false
		u.resume <- struct{}{}
	}
}
