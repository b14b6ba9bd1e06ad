package tree

import (
	"errors"
	"iter"
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// ErrKey is the error for a key that no path could name.
var ErrKey = errors.New("an object's key holds half a surrogate pair")

// Parse builds a value from JSON that the caller has validated, in one pass. The value does not refer to text.
func Parse(text string) (Value, error) {
	p := parser{text: text}
	v := p.value()
	v.text = strings.Clone(v.text)
	return v, p.err
}

// parser's values may alias its text until they become part of an object.
type parser struct {
	text    string
	at      int
	members []member // a stack: those read so far of each object that is open
	err     error
}

// peek skips white space, commas and colons, and returns the next byte. The text is valid, so they need no check.
func (p *parser) peek() byte {
	for c := p.text[p.at]; c <= ' ' || c == ',' || c == ':'; c = p.text[p.at] {
		p.at++
	}
	return p.text[p.at]
}

func (p *parser) token() string {
	start := p.at
	p.at += valueLength(p.text[start:])
	return p.text[start:p.at]
}

func (p *parser) value() Value {
	switch p.peek() {
	case '{':
		return p.object()
	case '[':
		return Value{text: compact(p.token())}
	default:
		return Value{text: p.token()}
	}
}

func (p *parser) object() Value {
	base := len(p.members)
	for p.at++; p.peek() != '}'; {
		key := p.key()
		value := p.value()
		p.members = append(p.members, member{key, value})
	}
	p.at++
	members := normalise(p.members[base:])
	p.members = p.members[:base]

	size := len("{")
	for _, m := range members {
		size += m.size() + len(",")
	}
	if size <= flatSize {
		return flatten(members)
	}
	for i := range members {
		m := &members[i]
		m.key, m.value.text = strings.Clone(m.key), strings.Clone(m.value.text)
	}
	return Value{members: build(members)}
}

func (p *parser) key() string {
	quoted := p.token()
	if !strings.Contains(quoted, `\`) {
		return quoted[1 : len(quoted)-1]
	}
	key, ok := jsonscan.Text([]byte(quoted))
	if !ok {
		p.err = ErrKey
	}
	return escape(string(key))
}

// normalise sorts members and keeps the last of each key.
func normalise(members []member) []member {
	slices.SortStableFunc(members, func(a, b member) int { return strings.Compare(a.key, b.key) })
	slices.Reverse(members) // CompactFunc keeps the first
	members = slices.CompactFunc(members, func(a, b member) bool { return a.key == b.key })
	slices.Reverse(members)
	return members
}

func flatten(members []member) Value {
	var buf [flatSize]byte
	text := append(buf[:0], '{')
	for i, m := range members {
		if i > 0 {
			text = append(text, ',')
		}
		text = m.append(text)
	}
	return Value{text: string(append(text, '}'))}
}

// flatMembers yields the escaped keys and the values of an encoded object, and nothing for other values.
func flatMembers(text string) iter.Seq2[string, string] {
	return func(yield func(key, value string) bool) {
		if !strings.HasPrefix(text, "{") {
			return
		}
		for p := (parser{text: text, at: 1}); p.peek() != '}'; {
			key := p.token()
			p.peek()
			if !yield(key[1:len(key)-1], p.token()) {
				return
			}
		}
	}
}

// valueLength returns the length of the value that text starts with.
func valueLength(text string) int {
	switch text[0] {
	case '"':
		return stringLength(text)
	case '{', '[':
		return containerLength(text)
	}
	for i := range len(text) {
		if c := text[i]; c <= ' ' || c == ',' || c == '}' {
			return i
		}
	}
	return len(text)
}

func stringLength(text string) int {
	i := 1
	for ; text[i] != '"'; i++ {
		if text[i] == '\\' {
			i++
		}
	}
	return i + 1
}

func containerLength(text string) int {
	for i, depth := 0, 0; ; i++ {
		switch text[i] {
		case '"':
			i += stringLength(text[i:]) - 1
		case '{', '[':
			depth++
		case '}', ']':
			depth--
			if depth == 0 {
				return i + 1
			}
		}
	}
}

// compact drops the white space between tokens.
func compact(text string) string {
	var out []byte
	kept := 0 // text[:kept] has been dealt with
	for i := 0; i < len(text); i++ {
		if text[i] == '"' {
			i += stringLength(text[i:]) - 1
		} else if text[i] <= ' ' {
			out, kept = append(out, text[kept:i]...), i+1
		}
	}
	if kept == 0 {
		return text
	}
	return string(append(out, text[kept:]...))
}
