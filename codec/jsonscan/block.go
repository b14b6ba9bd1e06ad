package jsonscan

const blockSize = 64

// block describes blockSize bytes of text. Each mask has one bit for each byte, with the first byte's lowest.
type block struct {
	offset int

	quote  uint64 // quotes that are not escaped
	inside uint64 // strings, from the opening quote up to but without the closing one

	// These have no bits inside strings.
	space, comma, colon     uint64
	open, close, curly      uint64 // brackets of both kinds, and which of them are { and }
	digit, zero, dot, minus uint64
}

// blockReader turns text into blocks, and checks the content of its strings on the way.
//
//nolint:unused // the assembly uses the fields
type blockReader struct {
	data []byte
	next int

	// What classify carries from one block to the next.
	inside   uint64   // all ones in a string
	escaped  uint64   // 1 if a backslash escapes the next byte
	hexDue   uint64   // the next bytes that belong to a \u escape
	previous [32]byte // the last bytes read
	faulty   bool
}

// read fills some of out, and returns that part. It is empty at the end of the text, and after a fault.
func (r *blockReader) read(out []block) []block {
	if len(r.data)-r.next >= blockSize {
		if n := classify(r, r.data, &out[0], len(out)); n > 0 || r.faulty {
			return out[:n]
		}
	}
	if r.next == len(r.data) {
		return nil
	}
	// The last bytes are read from a copy, so that nothing behind them is touched.
	var padded [blockSize]byte
	copy(padded[:], spaces)
	copy(padded[:], r.data[r.next:])
	offset := r.next
	r.next = 0
	n := classify(r, padded[:], &out[0], 1)
	out[0].offset, r.next = offset, len(r.data)
	return out[:n]
}

const spaces = "                                                                "
