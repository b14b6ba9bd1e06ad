package drive

import (
	"encoding/binary"
	"time"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/client"
)

// A stamp is near the start of every payload: the marker, then two 64-bit words as 16 letters each.
const (
	stampSize = 1 + 16 + 16

	roomBits, senderBits, numberBits = 24, 8, 32
	slotBits, timeBits               = 16, 48

	lowNibbles = 0x0f0f0f0f0f0f0f0f
	letters    = 0x4141414141414141 // 'A' in each byte
)

type stamp struct {
	room   uint32
	sender uint8
	number uint32 // of the sender's earlier messages
	slot   uint16 // its place in a closed loop's window
	time   int64  // when it was meant to leave; only the low bits travel
}

func (s stamp) put(payload []byte) {
	payload[0] = client.Marker
	putWord(payload[1:], uint64(s.room)<<(senderBits+numberBits)|uint64(s.sender)<<numberBits|uint64(s.number))
	putWord(payload[17:], uint64(s.slot)<<timeBits|uint64(s.time)&(1<<timeBits-1))
}

func putWord(p []byte, word uint64) {
	binary.LittleEndian.PutUint64(p, word&lowNibbles+letters)
	binary.LittleEndian.PutUint64(p[8:], word>>4&lowNibbles+letters)
}

// readStamp reads the first stampSize bytes of payload.
func readStamp(payload []byte) (s stamp, ok bool) {
	p := (*[stampSize]byte)(payload)
	a, b := binary.LittleEndian.Uint64(p[1:])-letters, binary.LittleEndian.Uint64(p[9:])-letters
	c, d := binary.LittleEndian.Uint64(p[17:])-letters, binary.LittleEndian.Uint64(p[25:])-letters
	who, when := a|b<<4, c|d<<4
	return stamp{
		room: uint32(who >> (senderBits + numberBits)), sender: uint8(who >> numberBits), number: uint32(who),
		slot: uint16(when >> timeBits), time: int64(when),
	}, (a|b|c|d)&^lowNibbles == 0
}

// age returns the time from the stamp to now, up to the 39 hours that the stamp's 48 bits can tell.
func (s stamp) age(now int64) time.Duration {
	return time.Duration((now - s.time) << slotBits >> slotBits)
}
