package tree

import (
	"io"
	"slices"
)

// Append appends v's encoding to dst. It takes time by v's size: event loops use a [Reader] for large values.
func (v Value) Append(dst []byte) []byte {
	if v.members == nil {
		return append(dst, v.text...)
	}
	return append(v.members.append(append(dst, '{')), '}')
}

func (n *node) append(dst []byte) []byte {
	if n.left != nil {
		dst = append(n.left.append(dst), ',')
	}
	dst = n.member.append(dst)
	if n.right != nil {
		dst = n.right.append(append(dst, ','))
	}
	return dst
}

func (m member) append(dst []byte) []byte {
	dst = append(append(append(dst, '"'), m.key...), '"', ':')
	return m.value.Append(dst)
}

// String returns v's encoding.
func (v Value) String() string { return string(v.Append(nil)) }

// Reader encodes values piece by piece, in memory that does not grow with their size.
type Reader struct {
	todo []piece // a stack
	left int
}

// piece is text, or members without their braces.
type piece struct {
	text    string
	members *node
}

// NewReader returns a Reader of the values' encodings, one after the other.
func NewReader(values ...Value) *Reader {
	r := new(Reader)
	for _, v := range slices.Backward(values) {
		r.push(v)
		r.left += v.Size()
	}
	return r
}

// Len returns the number of bytes not yet read.
func (r *Reader) Len() int { return r.left }

// Read fills p, unless the encoding ends first.
func (r *Reader) Read(p []byte) (n int, err error) {
	if r.left == 0 {
		return 0, io.EOF
	}
	for n < len(p) && len(r.todo) > 0 {
		next := r.todo[len(r.todo)-1]
		r.todo = r.todo[:len(r.todo)-1]
		switch {
		case next.members == nil:
			copied := copy(p[n:], next.text)
			n += copied
			if copied < len(next.text) {
				r.todo = append(r.todo, piece{text: next.text[copied:]})
			}
		case next.members.size <= len(p)-n:
			n = len(next.members.append(p[:n]))
		default:
			r.split(next.members)
		}
	}
	r.left -= n
	return n, nil
}

func (r *Reader) push(v Value) {
	if v.members == nil {
		r.todo = append(r.todo, piece{text: v.text})
	} else {
		r.todo = append(r.todo, piece{text: "}"}, piece{members: v.members}, piece{text: "{"})
	}
}

func (r *Reader) split(n *node) {
	if n.right != nil {
		r.todo = append(r.todo, piece{members: n.right}, piece{text: ","})
	}
	r.push(n.value)
	r.todo = append(r.todo, piece{text: `":`}, piece{text: n.key}, piece{text: `"`})
	if n.left != nil {
		r.todo = append(r.todo, piece{text: ","}, piece{members: n.left})
	}
}
