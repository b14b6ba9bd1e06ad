package main

import (
	"bytes"
	"encoding/binary"
	"fmt"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// vectors is a block of bytes in two registers. After a comparison, each byte is all ones or zero.
type vectors [2]reg.VecVirtual

func load(at reg.Register) vectors {
	v := vectors{YMM(), YMM()}
	VMOVDQU(Mem{Base: at}, v[0])
	VMOVDQU(Mem{Base: at, Disp: 32}, v[1])
	return v
}

// oneOf finds the bytes that are among chars, which are ASCII. Several characters cost one comparison if their low
// nibbles differ: each byte is compared with the character that its low nibble picks from a table.
func (v vectors) oneOf(chars string) vectors {
	var found vectors
	for i, group := range groupByNibble(chars) {
		equal := v.inGroup(group)
		if i == 0 {
			found = equal
			continue
		}
		VPOR(equal[0], found[0], found[0])
		VPOR(equal[1], found[1], found[1])
	}
	return found
}

func (v vectors) inGroup(group []byte) vectors {
	equal := vectors{YMM(), YMM()}
	if len(group) == 1 {
		VPCMPEQB(repeated(group[0]), v[0], equal[0])
		VPCMPEQB(repeated(group[0]), v[1], equal[1])
		return equal
	}
	entries := [16]byte(bytes.Repeat([]byte{0xff}, 16)) // no byte that picks an entry equals this
	for _, c := range group {
		entries[c&15] = c
	}
	picks := inRegister(table(entries))
	for i := range v {
		VPSHUFB(v[i], picks, equal[i])
		VPCMPEQB(v[i], equal[i], equal[i])
	}
	return equal
}

// groupByNibble splits chars into groups in which no two have the same low nibble.
func groupByNibble(chars string) (groups [][]byte) {
	var seen [16]int
	for _, c := range []byte(chars) {
		n := seen[c&15]
		seen[c&15]++
		if n == len(groups) {
			groups = append(groups, nil)
		}
		groups[n] = append(groups[n], c)
	}
	return groups
}

// atMost finds the bytes from 0 to limit.
func (v vectors) atMost(limit byte) vectors {
	found := vectors{YMM(), YMM()}
	for i := range v {
		VPMINUB(repeated(limit), v[i], found[i])
		VPCMPEQB(v[i], found[i], found[i])
	}
	return found
}

// mask gathers the high bit of each byte.
func (v vectors) mask() reg.Register {
	low, high := GP64(), GP64()
	VPMOVMSKB(v[0], low.As32())
	VPMOVMSKB(v[1], high.As32())
	SHLQ(Imm(32), high)
	ORQ(high, low)
	return low
}

func clone(mask reg.Register) reg.Register {
	same := GP64()
	MOVQ(mask, same)
	return same
}

// without returns mask &^ drop.
func without(mask, drop reg.Register) reg.Register {
	rest := GP64()
	ANDNQ(mask, drop, rest)
	return rest
}

func jumpIfAny(mask reg.Register, label string) {
	TESTQ(mask, mask)
	JNZ(LabelRef(label))
}

// prefixXOR sets each bit that has an odd number of mask's bits at or below it. That is a carry-less product with all ones.
func prefixXOR(mask reg.Register) reg.Register {
	product, result := XMM(), GP64()
	VMOVQ(mask, product)
	VPCLMULQDQ(Imm(0), repeated(0xff), product, product)
	VMOVQ(product, result)
	return result
}

func inRegister(constant Mem) reg.VecVirtual {
	v := YMM()
	VMOVDQU(constant, v)
	return v
}

// repeated returns a vector with c in every byte.
func repeated(c byte) Mem {
	return constant(fmt.Sprintf("all%02x", c), [16]byte(bytes.Repeat([]byte{c}, 16)))
}

// table returns a vector for VPSHUFB to pick from.
func table(entries [16]byte) Mem { return constant(fmt.Sprintf("table%d", len(constants)), entries) }

var constants = map[[16]byte]Mem{}

// constant returns a vector in read-only memory with half in both of its halves.
func constant(name string, half [16]byte) Mem {
	if _, declared := constants[half]; !declared {
		constants[half] = GLOBL(name, RODATA|NOPTR)
		for offset := 0; offset < 32; offset += 8 {
			DATA(offset, U64(binary.LittleEndian.Uint64(half[offset%16:])))
		}
	}
	return constants[half]
}
