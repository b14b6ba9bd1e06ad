// Package tree holds a JSON document as an immutable tree.
//
// A change returns a new root that shares all it did not touch with the old one. So a change costs by
// its path and not by the document, and whoever holds a [Value] can read or encode it at leisure, on
// any goroutine, with no lock.
//
// Values encode without white space, and objects with their keys sorted and unique. Numbers, strings
// and the contents of arrays keep their spelling.
package tree

import (
	"strings"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// flatSize is the size up to which an object is kept as its text. Most objects are small records,
// which as nodes would take several times the memory and the garbage collector's time.
const flatSize = 512

// Value is a JSON value. The zero Value is absent, and encodes as nothing.
type Value struct {
	text    string // the encoding of anything but a large object
	members *node  // a large object
}

// Values that a document starts and ends as.
var (
	EmptyObject = Value{text: "{}"}
	Null        = Value{text: "null"}
)

// Text returns a value that encodes as text, which need not be JSON. It is for envelopes given to
// [NewReader].
func Text(text string) Value { return Value{text: text} }

func object(members *node) Value {
	if members == nil {
		return EmptyObject
	}
	v := Value{members: members}
	if v.Size() > flatSize {
		return v
	}
	var buf [flatSize]byte
	return Value{text: string(v.Append(buf[:0]))}
}

// Exists reports whether v is present.
func (v Value) Exists() bool { return v.members != nil || v.text != "" }

// Size returns the length of v's encoding, in constant time.
func (v Value) Size() int {
	if v.members != nil {
		return len("{}") + v.members.size
	}
	return len(v.text)
}

// Get returns the value at path, which is absent if the way there leads through anything but objects.
func (v Value) Get(path ...string) Value {
	for _, key := range path {
		v = v.member(escape(key))
	}
	return v
}

func (v Value) member(key string) Value {
	if v.members != nil {
		return v.members.get(key)
	}
	for k, text := range flatMembers(v.text) {
		if k == key {
			return Value{text: text}
		}
	}
	return Value{}
}

// Put returns v with value at path. Whatever on the way is not an object becomes one.
func (v Value) Put(path []string, value Value) Value {
	if len(path) == 0 {
		return value
	}
	key := escape(path[0])
	return object(v.open().put(member{key, v.member(key).Put(path[1:], value)}))
}

// Delete returns v without the value at path. Deleting the root leaves null.
func (v Value) Delete(path []string) Value {
	if len(path) == 0 {
		return Null
	}
	if !v.Get(path...).Exists() {
		return v
	}
	parent, key := path[:len(path)-1], path[len(path)-1]
	return v.Put(parent, object(v.Get(parent...).open().remove(escape(key))))
}

// open returns an object's members as nodes, and none for any other value.
func (v Value) open() *node {
	if v.members != nil {
		return v.members
	}
	var members []member
	for key, text := range flatMembers(v.text) {
		members = append(members, member{key, Value{text: text}})
	}
	return build(members)
}

// escape returns the one spelling that a key has in the tree, without its quotes.
func escape(key string) string {
	if !strings.ContainsFunc(key, func(r rune) bool { return r < ' ' || r == '"' || r == '\\' }) {
		return key
	}
	quoted := jsonscan.AppendString(nil, key)
	return string(quoted[1 : len(quoted)-1])
}
