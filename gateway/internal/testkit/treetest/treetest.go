// Package treetest is a plain model of the Icepeak document, and random input for it, for tests to
// compare the real one with.
package treetest

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
)

// Model is a document made of encoding/json's values.
type Model struct{ root any }

// NewModel returns the document of a new store.
func NewModel() *Model { return &Model{root: map[string]any{}} }

// Get returns the value at path, and whether there is one.
func (m *Model) Get(path []string) (value any, ok bool) {
	value = m.root
	for _, key := range path {
		object, _ := value.(map[string]any)
		value, ok = object[key]
		if !ok {
			return nil, false
		}
	}
	return value, true
}

// Put sets the value at path.
func (m *Model) Put(path []string, text string) { m.root = put(m.root, path, Decode([]byte(text))) }

func put(into any, path []string, value any) any {
	if len(path) == 0 {
		return value
	}
	object, ok := into.(map[string]any)
	if !ok {
		object = map[string]any{}
	}
	object[path[0]] = put(object[path[0]], path[1:], value)
	return object
}

// Delete removes the value at path.
func (m *Model) Delete(path []string) {
	if len(path) == 0 {
		m.root = nil
		return
	}
	parent, _ := m.Get(path[:len(path)-1])
	if object, ok := parent.(map[string]any); ok {
		delete(object, path[len(path)-1])
	}
}

// Decode returns JSON as the model holds it. It panics if text is not JSON.
func Decode(text []byte) (value any) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	if err := decoder.Decode(&value); err != nil || !json.Valid(text) {
		panic(fmt.Sprintf("not JSON: %.200q", text))
	}
	return value
}

// RandomPath returns up to maxLength of keys.
func RandomPath(random *rand.Rand, keys []string, maxLength int) []string {
	path := make([]string, random.IntN(maxLength+1))
	for i := range path {
		path[i] = keys[random.IntN(len(keys))]
	}
	return path
}

// RandomValue returns JSON of any kind, whose objects use keys.
func RandomValue(random *rand.Rand, keys []string) string {
	switch random.IntN(6) {
	case 0:
		return "null"
	case 1:
		return fmt.Sprint(random.Uint64())
	case 2:
		return `"` + strings.Repeat("é", random.IntN(300)) + `"`
	case 3:
		return "[ 0, " + RandomValue(random, keys) + " ]"
	}
	var members []string
	for _, key := range RandomPath(random, keys, 3) {
		quoted, _ := json.Marshal(key)
		members = append(members, string(quoted)+": "+RandomValue(random, keys))
	}
	return "{" + strings.Join(members, ",\n") + "}"
}

// Document returns compact JSON of about size bytes: {"records":{"00000000":{...},...}}.
func Document(size int) string {
	random := rand.New(rand.NewPCG(1, 1))
	text := []byte(`{"records":{`)
	for i := 0; len(text) < size; i++ {
		text = fmt.Appendf(text, `"%08d":{"id":"%016x","n":%d,"name":"record number %d","tags":["new","open"]},`,
			i, random.Uint64(), random.Uint32(), i)
	}
	return string(text[:len(text)-1]) + "}}"
}
