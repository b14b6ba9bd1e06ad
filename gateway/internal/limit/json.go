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

// Valid is jsonscan.Valid under the nesting limit.
func (s *Set) Valid(data []byte) ([]byte, error) {
	value, err := jsonscan.Depth(s.JSONDepth.Max).Valid(data)
	return value, s.depthError(err)
}

// Message reads a client's message under the length and nesting limits.
func (s *Set) Message(dst jsonscan.Members, data []byte) (jsonscan.Members, error) {
	if err := s.PacketChars.CheckChars(data); err != nil {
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
