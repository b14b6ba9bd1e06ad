package limit

import (
	"errors"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// Object is jsonscan.Object under the nesting limit.
func (s *Set) Object(dst jsonscan.Members, data []byte) (jsonscan.Members, error) {
	members, err := jsonscan.Depth(s.JSONDepth.Max).Object(dst, data)
	return members, s.depthError(err)
}

// Nested is jsonscan's Nested under the nesting limit.
func (s *Set) Nested(dst, inner jsonscan.Members, data []byte) (_, _ jsonscan.Members, err error) {
	dst, inner, err = jsonscan.Depth(s.JSONDepth.Max).Nested(dst, inner, data)
	return dst, inner, s.depthError(err)
}

// Array is jsonscan.Array under the nesting limit.
func (s *Set) Array(data []byte) ([][]byte, error) {
	elements, err := jsonscan.Depth(s.JSONDepth.Max).Array(nil, data)
	return elements, s.depthError(err)
}

// Message reads a client's message under the length and nesting limits.
func (s *Set) Message(dst jsonscan.Members, data []byte) (jsonscan.Members, error) {
	if err := s.PacketChars.CheckJSONChars(data); err != nil {
		return dst, err
	}
	return s.Object(dst, data)
}

func (s *Set) depthError(err error) error {
	if err != nil && errors.Is(err, jsonscan.ErrTooDeep) {
		return s.JSONDepth.Refuse()
	}
	return err
}
