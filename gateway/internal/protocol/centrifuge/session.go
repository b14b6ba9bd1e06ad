package centrifuge

import (
	"bytes"
	"cmp"
	"time"

	wire "github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// state is how far the connect command has got.
type state uint8

const (
	opened     state = iota // no command has come
	overtaken               // another command has come before connect
	connecting              // one is being checked, or has failed with an error that the client can mend
	connected
)

// session is one connection. It belongs to that connection's loop.
type session struct {
	hub.Client
	server *Server

	handshake *auth.Request            // kept after connect only if the back end judges its tokens; nil when authorisation is off
	batch     *batch                   // nil unless a command is in progress
	partial   *bytes.Buffer            // the start of a command; nil unless a long message is arriving
	pace      *pace                    // nil unless the client is catching up
	tokens    map[string]*channelToken // by channel; nil for most clients

	storing   int32  // publications that the history has yet to confirm
	replied   uint16 // bytes of missed publications in replies, since the client last caught up
	state     state
	renews    bool // the client has said in its URL that it can fetch tokens
	finishing bool // the server is stopping, and waits only for storing
}

func (s *session) scratch() []byte { return s.Conn().Loop().Scratch() }

// Message implements loop.Session.
func (s *session) Message(data []byte, binary bool) {
	if binary && !bytes.HasPrefix(data, []byte{'{'}) {
		s.Conn().Close(noProtobuf)
		return
	}
	s.take(data)
}

// Skipped implements loop.Skipper. centrifuge-js sends connect and all of its
// subscriptions in one message, so each command runs as soon as it has arrived.
func (s *session) Skipped(piece []byte, last bool) {
	if s.partial == nil {
		s.partial = new(bytes.Buffer)
	}
	end := len(piece)
	if !last {
		end = bytes.LastIndexByte(piece, '\n') + 1
	}
	if end > 0 || last {
		s.partial.Write(piece[:end])
		if lines := bytes.TrimLeft(s.partial.Bytes(), space); len(lines) > 0 {
			s.take(lines)
		}
		s.partial = new(bytes.Buffer)
	}
	s.partial.Write(piece[end:])
	switch {
	case last:
		s.partial = nil
	case s.partial.Len() > s.server.endpoint.MaxBytes:
		s.Conn().CloseTooBig()
	}
	s.countKept()
}

// take runs whole commands, and keeps those that must wait.
func (s *session) take(lines []byte) {
	if s.batch == nil || s.batch.rest == nil {
		lines = s.runLines(lines)
	}
	if lines != nil {
		s.batch.rest = append(s.batch.rest, lines...)
		s.Conn().Hold()
		s.countKept()
	}
}

func (s *session) countKept() {
	kept := 0
	if s.batch != nil {
		kept = len(s.batch.rest)
	}
	if s.partial != nil {
		kept += s.partial.Len()
	}
	s.Conn().Keeping(kept)
}

const space = " \t\r\n"

// runLines runs a message's commands, and returns those that must wait for the batch.
func (s *session) runLines(lines []byte) (rest []byte) {
	for s.Conn().Open() && !s.finishing {
		line, later, _ := bytes.Cut(lines, []byte{'\n'})
		if len(line) > s.server.endpoint.MaxBytes {
			s.Conn().CloseTooBig()
			break
		}
		if !s.runLine(line) {
			return lines
		}
		lines = bytes.TrimLeft(later, space)
		if len(lines) == 0 {
			break
		}
		if s.Conn().Loop().BetweenCommands() {
			resume := s.await(wire.Subscribe)
			resume(func() {})
			return lines
		}
	}
	return nil
}

// runLine runs one command, or reports that it must wait.
func (s *session) runLine(line []byte) (ran bool) {
	conn, limits := s.Conn(), s.server.limits
	l := conn.Loop()
	var cmd wire.Command
	var err error
	if len(bytes.TrimSpace(line)) > 0 {
		l.Members, l.Inner, err = limits.Nested(l.Members[:0], l.Inner[:0], line)
		if err == nil {
			err = cmd.Decode(l.Members, l.Inner)
		}
	}
	switch {
	case err != nil && cmd.ID == 0:
		conn.Close(badRequest(err.Error()))
	case cmd.Method == wire.Send:
		conn.Close(noSend)
	case cmd.ID == 0:
		conn.Pong()
	case s.batch != nil && (!s.batch.takes(cmd.Method) || s.Subscribing(s.nameOf(string(cmd.Channel)))):
		return false
	case s.storing > 0 && cmd.Method != wire.Publish && s.server.hub.RuleOf(cmd.Channel).Stored():
		s.awaitStored()
		return false
	default:
		tooFast := conn.Allow()
		if tooFast != nil && cmd.Method == wire.Refresh { // see refresh
			conn.Close(loop.Reason{Label: limits.MessageRate.Name, Text: tooFast.Error()})
			break
		}
		err = cmp.Or(tooFast, limits.PacketChars.CheckJSONChars(line), err)
		if err == nil {
			err = s.run(&cmd)
		}
		s.fail(cmd.ID, err)
	}
	return true
}

// overtakenBy is how long connect may follow another command.
const overtakenBy = 2 * time.Second

// run starts a command. Unless it returns an error, the command sends its own reply.
func (s *session) run(cmd *wire.Command) error {
	switch {
	case cmd.Method == wire.Connect && s.state == connected:
		s.Conn().Close(badRequest("already connected"))
		return nil
	case cmd.Method == wire.Connect && s.state == overtaken:
		s.Conn().Close(tryAgain("protocol_error", connectFirst))
		return nil
	case cmd.Method == wire.Connect:
		s.connect(cmd.ID, cmd.Token)
		return nil
	case s.state == opened:
		// centrifuge-go's retry of a subscribe can slip in just ahead of its connect,
		// so only a client whose connect does not follow is told to stay away.
		s.state = overtaken
		s.connectWithin(min(overtakenBy, s.server.connectTimeout))
		return nil
	case s.state != connected:
		// SDKs send their subscriptions right behind a connect. If that has
		// failed, they repeat them on the next connection.
		return nil
	case cmd.Type != 0:
		return errNoMaps
	}
	if err := s.server.limits.RoomChars.CheckChars(cmd.Channel); err != nil {
		return err
	}
	if needsTopic(cmd.Method) && bytes.IndexByte(cmd.Channel, '*') >= 0 && s.nameOf(string(cmd.Channel)).Pattern {
		return errPattern
	}
	switch cmd.Method {
	case wire.Publish:
		return s.publish(cmd)
	case wire.Subscribe:
		return s.subscribe(cmd)
	case wire.Unsubscribe:
		s.unsubscribe(string(cmd.Channel))
		s.Conn().Send(wire.AppendEmptyReply(s.scratch(), cmd.ID, wire.Unsubscribe))
	case wire.History:
		s.readHistory(cmd)
	case wire.Presence, wire.PresenceStats:
		return s.readPresence(cmd)
	case wire.Refresh:
		s.refresh(cmd.ID, cmd.Token)
	case wire.SubRefresh:
		s.refreshSubscription(cmd.ID, string(cmd.Channel), cmd.Token)
	case wire.RPC:
		return errNoRPC
	default:
		return errNoClientPing
	}
	return nil
}

func needsTopic(method wire.Method) bool {
	return method == wire.Publish || method == wire.History || method == wire.Presence || method == wire.PresenceStats
}

// fail answers a command with err, unless that is nil.
func (s *session) fail(id uint32, err error) {
	if err != nil {
		s.Conn().Send(wire.AppendError(s.scratch(), id, s.server.wireError(err)))
	}
}

// answer sends a command's reply, or else its error.
func (s *session) answer(id uint32, reply []byte, err error) {
	s.fail(id, err)
	if err == nil {
		s.Conn().Send(reply)
	}
}

func (s *session) publish(cmd *wire.Command) error {
	h, id := s.server.hub, cmd.ID
	var options hub.PublishOptions
	if own := s.tokens[string(cmd.Channel)]; own != nil && own.grant.CanPublish(string(cmd.Channel)) {
		options.Grant = own.grant
	}
	p := h.Draft(&s.Client, cmd.Channel)
	p.SetData(cmd.Data)
	stores := false
	err := h.Publish(&s.Client, p, options, func() func(hub.Receipt, error) {
		stores = true
		return func(_ hub.Receipt, err error) { s.Conn().Post(func() { s.stored(id, err) }) }
	})
	switch {
	case err != nil:
	case stores:
		s.storing++
	default:
		s.Conn().Send(wire.AppendEmptyReply(s.scratch(), id, wire.Publish))
	}
	return err
}

// stored answers a publication to a topic with a history.
func (s *session) stored(id uint32, err error) {
	s.answer(id, wire.AppendEmptyReply(s.scratch(), id, wire.Publish), err)
	s.storing--
	switch {
	case s.finishing:
		s.Finish()
	case s.storing == 0 && s.batch != nil && s.batch.awaitsStored:
		s.batch.awaitsStored = false
		s.endStep()
	}
}

// Finish implements loop.Finisher. A client that got no reply would send a
// stored publication again, so the close waits for those replies.
func (s *session) Finish() {
	s.finishing = true
	if s.storing == 0 {
		s.Conn().Close(loop.GoingAway)
	}
}

// Drained implements loop.Drainer.
func (s *session) Drained() {
	s.runBlocked()
	s.catchUp()
}

// Closed implements loop.Session.
func (s *session) Closed() {
	for channel := range s.tokens {
		s.forgetToken(channel)
	}
	s.pace.stopTimer()
	s.server.hub.Close(&s.Client)
}
