package client

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"

	"github.com/gobwas/ws"
)

const upgradeHeaders = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n" +
	"Sec-WebSocket-Key: c2lnbmFsYm94IGJlbmNoIQ==\r\n\r\n"

// The flags in the first byte of a frame, and in the second.
const final, deflated, masked = 0x80, 0x40, 0x80

// maxMessage bounds a message that arrives in fragments or compressed.
const maxMessage = 16 << 20

var errTooLarge = errors.New("the server sent a message of more than 16 MiB")

// A subprotocol is what is spoken over a WebSocket. A socket is one itself, by its dialect.
type subprotocol interface {
	// onOpen runs once the socket is open.
	onOpen()
	// receive handles a whole message.
	receive(message []byte)
	// control handles a message that is no delivery, and returns an error if it is a refusal.
	control(message []byte) error
}

// socket is a WebSocket client.
type socket struct {
	connection
	dialect     *dialect
	subprotocol subprotocol
	handshake   *responseReader // nil once the socket is open
	fragments   []byte
	deflated    bool // whether the message in fragments is compressed
}

func (s *socket) open(setup Setup, d subprotocol) error {
	s.Setup, s.subprotocol, s.handshake = setup, d, &responseReader{}
	if err := s.dial(s); err != nil {
		return err
	}
	head := s.Target.request("GET", "")
	if s.Compress {
		head = append(head, deflateOffer...)
	}
	s.conn.Write(append(head, upgradeHeaders...))
	return nil
}

func (s *socket) say(e envelope, m Message) {
	s.Loop.Scratch = e.fill(s.Loop.Scratch[:0], m)
	s.send(ws.OpText, s.Loop.Scratch)
}

// send masks payload in place.
func (s *socket) send(op ws.OpCode, payload []byte) {
	header := append(make([]byte, 0, ws.MaxHeaderSize), final|byte(op))
	switch n := len(payload); {
	case n < 126:
		header = append(header, masked|byte(n))
	case n <= math.MaxUint16:
		header = binary.BigEndian.AppendUint16(append(header, masked|126), uint16(n))
	default:
		header = binary.BigEndian.AppendUint64(append(header, masked|127), uint64(n))
	}
	var key [4]byte
	binary.LittleEndian.PutUint32(key[:], rand.Uint32())
	ws.Cipher(payload, key, 0)
	s.conn.Write(append(header, key[:]...))
	s.conn.Write(payload)
}

// OnData consumes whole frames.
func (s *socket) OnData(p []byte) (used int) {
	if s.handshake != nil {
		used = s.upgrade(p)
		if s.handshake != nil {
			return used
		}
	}
	for !s.ended {
		frame := p[used:]
		start, size := frameBounds(frame)
		if start == 0 || uint64(len(frame)-start) < size {
			break
		}
		end := start + int(size)
		used += end
		if first := frame[0]; first == final|byte(ws.OpText) {
			s.subprotocol.receive(frame[start:end])
		} else {
			s.otherFrame(first, frame[start:end])
		}
	}
	return used
}

// frameBounds returns where the payload of a server's frame starts, or 0 if its header is incomplete, and its size.
func frameBounds(p []byte) (start int, size uint64) {
	switch {
	case len(p) >= 2 && p[1] < 126:
		return 2, uint64(p[1])
	case len(p) >= 4 && p[1] == 126:
		return 4, uint64(binary.BigEndian.Uint16(p[2:]))
	case len(p) >= 10:
		return 10, binary.BigEndian.Uint64(p[2:])
	}
	return 0, 0
}

func (s *socket) upgrade(p []byte) int {
	used, done, err := s.handshake.read(p, nil)
	switch {
	case err != nil:
		s.OnClose(err)
	case done && s.handshake.status != 101:
		s.OnClose(s.handshake.refusal())
	case done && s.Compress && !s.handshake.compressed:
		s.OnClose(errNoCompression)
	case done:
		s.handshake = nil
		s.subprotocol.onOpen()
	}
	return used
}

func (s *socket) otherFrame(first byte, payload []byte) {
	switch op := ws.OpCode(first & 0x0f); op {
	case ws.OpPing:
		s.send(ws.OpPong, payload)
	case ws.OpPong:
	case ws.OpClose:
		code, reason := ws.ParseCloseFrameData(payload)
		s.OnClose(fmt.Errorf("the server closed the connection with code %d %q", code, reason))
	default:
		if op != ws.OpContinuation {
			s.deflated = first&deflated != 0
		}
		s.fragments = append(s.fragments, payload...)
		if len(s.fragments) > maxMessage {
			s.OnClose(errTooLarge)
		} else if first&final != 0 {
			s.receiveFragments()
			s.fragments = s.fragments[:0]
		}
	}
}

func (s *socket) receiveFragments() {
	if !s.deflated {
		s.subprotocol.receive(s.fragments)
		return
	}
	z := inflaters.Get().(*inflater)
	defer inflaters.Put(z)
	message, err := z.inflate(s.fragments)
	if err != nil {
		s.OnClose(err)
		return
	}
	s.subprotocol.receive(message)
}

func (s *socket) receive(message []byte) {
	at := bytes.IndexByte(message, Marker)
	if at >= 0 && s.Observer.Deliver(message[at:]) {
		return
	}
	if err := s.subprotocol.control(message); err != nil {
		s.Observer.Fail(err)
	} else if at >= 0 {
		s.Observer.Stray()
	}
}
