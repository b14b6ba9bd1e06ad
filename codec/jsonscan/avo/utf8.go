package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// The method is that of Keiser and Lemire's "Validating UTF-8 in Less Than One Instruction per Byte". Nearly every fault
// shows in two neighbouring bytes, and there in three nibbles. Each nibble picks from a table the faults that it could be
// part of, and a fault is real if all three agree.

// nibbles is a set of the numbers from 0 to 15.
type nibbles uint16

func span(from, to int) nibbles { return nibbles(1<<(to+1) - 1<<from) }
func only(n int) nibbles        { return span(n, n) }

// pair is a set of two-byte sequences: the first byte's high and low nibble, and the second byte's high nibble.
type pair [3]nibbles

var (
	anything     = span(0x0, 0xf)
	ascii        = span(0x0, 0x7)
	continuation = span(0x8, 0xb)
	leading      = span(0xc, 0xf)

	// Each has the bit of its index.
	badPairs = [8]pair{
		{leading, anything, ascii | leading},               // a character is cut short
		{ascii, anything, continuation},                    // nothing is there to continue
		{only(0xc), span(0x0, 0x1), continuation},          // two bytes where one would do
		{only(0xe), only(0x0), span(0x8, 0x9)},             // three bytes where two would do
		{only(0xe), only(0xd), span(0xa, 0xb)},             // a surrogate
		{only(0xf), only(0x0) | span(0x5, 0xf), only(0x8)}, // four bytes where three would do, or beyond U+10FFFF
		{only(0xf), span(0x4, 0xf), span(0x9, 0xb)},        // beyond U+10FFFF
		{continuation, anything, continuation},             // right for a character's third and fourth byte, and only there
	}
)

// utf8Check gathers faults over all blocks of one call.
type utf8Check struct {
	tables    [len(pair{})]reg.VecVirtual
	lowNibble reg.VecVirtual
	faults    reg.VecVirtual
}

func newUTF8Check() *utf8Check {
	u := &utf8Check{lowNibble: inRegister(repeated(0x0f)), faults: inRegister(repeated(0))}
	for place := range u.tables {
		var entries [16]byte
		for nibble := range entries {
			for bit, bad := range badPairs {
				entries[nibble] |= byte(bad[place]>>nibble&1) << bit
			}
		}
		u.tables[place] = inRegister(table(entries))
	}
	return u
}

// check reads a block, which follows the bytes in previous.
func (u *utf8Check) check(previous reg.VecVirtual, text vectors) {
	Comment("Check UTF-8, unless all is ASCII.")
	all, highBits := YMM(), GP64()
	VPOR(text[0], text[1], all)
	VPOR(previous, all, all)
	VPMOVMSKB(all, highBits.As32())
	TESTL(highBits.As32(), highBits.As32())
	JZ(LabelRef("utf8Done"))
	u.checkHalf(previous, text[0])
	u.checkHalf(text[0], text[1])
	Label("utf8Done")
}

func (u *utf8Check) checkHalf(previous, text reg.VecVirtual) {
	middle := YMM()
	VPERM2I128(Imm(0x21), text, previous, middle)
	before := func(distance uint64) reg.VecVirtual {
		earlier := YMM()
		VPALIGNR(Imm(16-distance), middle, text, earlier)
		return earlier
	}

	first := before(1)
	bad := u.pick(0, first, 4)
	VPAND(u.pick(1, first, 0), bad, bad)
	VPAND(u.pick(2, text, 4), bad, bad)

	// The last of badPairs must show exactly two bytes after 0xe0 or more, and three bytes after 0xf0 or more.
	// The subtractions leave the high bit set for just those.
	third, fourth := before(2), before(3)
	VPSUBUSB(repeated(0xe0-0x80), third, third)
	VPSUBUSB(repeated(0xf0-0x80), fourth, fourth)
	VPOR(fourth, third, third)
	VPAND(repeated(0x80), third, third)
	VPXOR(third, bad, bad)
	VPOR(bad, u.faults, u.faults)
}

// pick looks up one nibble of each byte in the table for a place in a pair.
func (u *utf8Check) pick(place int, text reg.VecVirtual, shift uint64) reg.VecVirtual {
	picked := YMM()
	if shift > 0 {
		VPSRLW(Imm(shift), text, picked)
		text = picked
	}
	VPAND(u.lowNibble, text, picked)
	VPSHUFB(picked, u.tables[place], picked)
	return picked
}

func (u *utf8Check) jumpIfBad(label string) {
	VPTEST(u.faults, u.faults)
	JNZ(LabelRef(label))
}
