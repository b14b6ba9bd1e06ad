// Command avo writes jsonscan's assembly for AVX2. Run it through `go generate ./codec/jsonscan`.
//
// This file has the loop and what it knows of JSON. utf8.go checks the encoding, and masks.go has the vector idioms.
package main

import (
	"errors"
	"log"
	"os"

	. "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/gotypes"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const blockSize = 64

func main() {
	// The declaration of classify and the layout of its structs come from the package itself, as it is built for amd64.
	if err := errors.Join(os.Chdir(".."), os.Setenv("GOARCH", "amd64")); err != nil {
		log.Fatal(err)
	}
	Package(".")
	ConstraintExpr("!purego")
	Implement("classify")
	Attributes(NOSPLIT)
	classify()
	Generate()
}

// address returns the memory of a field.
func address(field gotypes.Component) Mem {
	resolved, err := field.Resolve()
	if err != nil {
		log.Fatal(err)
	}
	return resolved.Addr
}

func classify() {
	r := Dereference(Param("r"))
	at, lastBlock := Load(Param("data").Base(), GP64()), Load(Param("data").Len(), GP64())
	LEAQ(Mem{Base: at, Index: lastBlock, Scale: 1, Disp: -blockSize}, lastBlock)
	ADDQ(address(r.Field("next")), at)
	out, filled := Load(Param("out"), GP64()), GP64()
	XORL(filled.As32(), filled.As32())
	previous := YMM()
	VMOVDQU(address(r.Field("previous").Index(0)), previous)
	encoding := newUTF8Check()

	Label("block")
	CMPQ(at, lastBlock)
	JHI(LabelRef("done"))
	text := load(at)
	ADDQ(Imm(blockSize), at)
	encoding.check(previous, text)
	VMOVDQA(text[1], previous)

	Comment("Find the quotes that open and close strings.")
	quote := text.oneOf(`"`).mask()
	checkEscapes(r, text, quote)
	control := text.atMost(' ' - 1).mask()
	inside := Load(r.Field("inside"), GP64())
	TESTQ(quote, quote)
	JNZ(LabelRef("quotes"))
	TESTQ(inside, inside)
	JZ(LabelRef("describe"))

	Comment("The block lies wholly inside a string.")
	TESTQ(control, control)
	JNZ(LabelRef("fault"))
	TESTQ(filled, filled)
	JZ(LabelRef("block"))
	JMP(LabelRef("done"))

	Label("quotes")
	XORQ(prefixXOR(quote), inside)
	TESTQ(inside, control)
	JNZ(LabelRef("fault"))
	endsInside := clone(inside)
	SARQ(Imm(63), endsInside)
	Store(endsInside, r.Field("inside"))

	Label("describe")
	b := Param("out").Dereference(out)
	offset := clone(at)
	SUBQ(address(Param("data").Base()), offset)
	SUBQ(Imm(blockSize), offset)
	Store(offset, b.Field("offset"))
	Store(quote, b.Field("quote"))
	Store(inside, b.Field("inside"))
	describe(b, text, inside)
	LEAQ(address(b.Field("minus")).Offset(8), out) // the next block starts after the last field
	INCQ(filled)
	CMPQ(filled, address(Param("room")))
	JLT(LabelRef("block"))

	Label("done")
	encoding.jumpIfBad("fault")
	VMOVDQU(previous, address(r.Field("previous").Index(0)))
	SUBQ(address(Param("data").Base()), at)
	Store(at, r.Field("next"))
	Store(filled, ReturnIndex(0))
	VZEROUPPER()
	RET()

	Label("fault")
	MOVB(Imm(1), address(r.Field("faulty")))
	MOVQ(U32(0), address(ReturnIndex(0)))
	VZEROUPPER()
	RET()
}

// describe stores the masks of what stands outside strings.
func describe(b gotypes.Component, text vectors, inside reg.Register) {
	for _, class := range []struct{ field, chars string }{
		{"space", " \t\r\n"}, {"comma", ","}, {"colon", ":"},
		{"open", "[{"}, {"close", "]}"}, {"curly", "{}"},
		{"digit", "0123456789"}, {"zero", "0"}, {"dot", "."}, {"minus", "-"},
	} {
		Commentf("%s: %q", class.field, class.chars)
		Store(without(text.oneOf(class.chars).mask(), inside), b.Field(class.field))
	}
}

// checkEscapes takes the escaped quotes out of quote, and jumps to fault for an escape that JSON does not have.
func checkEscapes(r gotypes.Component, text vectors, quote reg.Register) {
	carried, hexDue := address(r.Field("escaped")), address(r.Field("hexDue"))
	backslash := text.oneOf(`\`).mask()
	work := clone(backslash)
	ORQ(carried, work)
	ORQ(hexDue, work)
	JZ(LabelRef("escapesDone"))

	escaped := findEscaped(backslash, carried)
	letters := without(without(escaped, backslash), quote)
	ANDNQ(quote, escaped, quote)
	work = clone(letters)
	ORQ(hexDue, work)
	JZ(LabelRef("escapesDone"))

	Comment("Check the escapes of anything but a quote or a backslash.")
	jumpIfAny(without(letters, text.oneOf("/bfnrtu").mask()), "fault")
	u := text.oneOf("u").mask()
	ANDQ(letters, u)
	work = clone(u)
	ORQ(hexDue, work)
	JZ(LabelRef("escapesDone"))

	Comment("Four hexadecimal digits follow each u, perhaps in the next block.")
	digits := fourFrom(u)
	SHLQ(Imm(1), digits)
	ORQ(hexDue, digits)
	SHRQ(Imm(60), u)
	later := fourFrom(u)
	SHRQ(Imm(3), later)
	MOVQ(later, hexDue)
	jumpIfAny(without(digits, text.oneOf("0123456789abcdefABCDEF").mask()), "fault")
	Label("escapesDone")
}

// findEscaped marks each byte that a backslash escapes. carried is 1 if that is true of the block's first byte, and is
// set for the next block.
//
// In a run of backslashes the first, the third and so on escape. Which bits those are depends on whether the run starts
// on an even or an odd bit, and a subtraction tells the two apart: its borrow goes through the run, or does not.
func findEscaped(backslash reg.Register, carried Mem) reg.Register {
	Comment("Find the escaped bytes.")
	odd, first := GP64(), GP64()
	MOVQ(U64(0xaaaaaaaaaaaaaaaa), odd)
	MOVQ(carried, first)
	runs := without(backslash, first)

	// This marks the backslashes that escape, and the byte after a run if it is escaped.
	marks := GP64()
	LEAQ(Mem{Base: runs, Index: runs, Scale: 1}, marks)
	ORQ(odd, marks)
	SUBQ(runs, marks)
	XORQ(odd, marks)

	ANDQ(runs, marks)
	escaped := GP64()
	LEAQ(Mem{Base: first, Index: marks, Scale: 2}, escaped)
	SHRQ(Imm(63), marks)
	MOVQ(marks, carried)
	return escaped
}

// fourFrom marks each bit of mask and the three above it.
func fourFrom(mask reg.Register) reg.Register {
	spread := clone(mask)
	for _, distance := range []uint64{1, 2} {
		shifted := clone(spread)
		SHLQ(Imm(distance), shifted)
		ORQ(shifted, spread)
	}
	return spread
}
