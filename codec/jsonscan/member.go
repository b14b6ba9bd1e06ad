package jsonscan

import (
	"slices"
	"strconv"
)

// Member is one key and value of an object.
type Member struct {
	Key   []byte // unquoted, escapes resolved
	Value []byte // as sent
	Raw   []byte // as sent, from the key's opening quote to the value's end
}

// Members is an object's members in the order sent.
type Members []Member

// Get returns the value of the last member called key, or nil.
func (ms Members) Get(key string) []byte {
	for i := len(ms) - 1; i >= 0; i-- { //nolint:modernize // slices.Backward would copy each member
		if string(ms[i].Key) == key {
			return ms[i].Value
		}
	}
	return nil
}

// Within picks, from the inner members that Nested gave, those of one of the outer values. ok is false if that value is
// no object.
func (ms Members) Within(value []byte) (_ Members, ok bool) {
	// All are slices of one text, so the capacity of each tells where it starts.
	for len(ms) > 0 && cap(ms[0].Raw) > cap(value) {
		ms = ms[1:]
	}
	n := 0
	for n < len(ms) && cap(ms[n].Raw) > cap(value)-len(value) {
		n++
	}
	return ms[:n], len(value) > 0 && value[0] == '{'
}

// AppendExcept appends every member but those called one of drop, as sent and
// each after a comma.
func (ms Members) AppendExcept(dst []byte, drop ...string) []byte {
	for i := range ms {
		if !slices.ContainsFunc(drop, func(key string) bool { return string(ms[i].Key) == key }) {
			dst = append(append(dst, ','), ms[i].Raw...)
		}
	}
	return dst
}

// Uint reads a valid JSON value as a whole number from 0 to 2^53-1, the range
// that JavaScript holds exactly. As there, 2.0 and 2e0 are 2.
func Uint(value []byte) (n uint64, ok bool) {
	const limit = 1 << 53
	if len(value) == 0 || !isDigit(value[0]) {
		return 0, false
	}
	for _, c := range value {
		if !isDigit(c) || n >= limit {
			f, err := strconv.ParseFloat(string(value), 64)
			if err != nil || f >= limit || f != float64(uint64(f)) {
				return 0, false
			}
			return uint64(f), true
		}
		n = n*10 + uint64(c-'0')
	}
	return n, n < limit
}
