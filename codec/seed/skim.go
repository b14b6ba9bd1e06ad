package seed

import "github.com/signalbox-gateway/signalbox/codec/jsonscan"

// maxSkimmed is the longest member that a Skimmer looks at: room for a URL of 2 KiB, all in escapes.
const maxSkimmed = 16 << 10

// Skimmer finds the type and URL of a request that is refused unread, because it is
// too long, too deep or not valid. A refused forward must still be answered under its
// URL. It takes the request in pieces, and keeps at most one short member of it.
type Skimmer struct {
	found Request

	depth             int
	inString, escaped bool
	member            []byte // the outermost object's current one, without white space
}

// Write takes the next piece.
func (s *Skimmer) Write(piece []byte) {
	for _, c := range piece {
		switch {
		case s.inString:
			s.inString, s.escaped = s.escaped || c != '"', !s.escaped && c == '\\'
		case c == '"':
			s.inString = true
		case c == '{' || c == '[':
			s.depth++
			if s.depth == 2 && len(s.member) <= maxSkimmed {
				s.member = append(s.member, '0') // stands in for the object or array
			}
			continue
		case c == ',' || c == '}' || c == ']':
			if s.depth == 1 {
				s.endMember()
			}
			if c != ',' {
				s.depth--
			}
			continue
		case c <= ' ':
			continue
		}
		if s.depth == 1 && len(s.member) <= maxSkimmed {
			s.member = append(s.member, c)
		}
	}
}

func (s *Skimmer) endMember() {
	member := s.member
	s.member = s.member[:0]
	// Only "type" and "url" matter, perhaps with escapes. Skipping other members by their first letter keeps them
	// cheap.
	if len(member) > maxSkimmed || len(member) < len(`"url":0`) || member[1] != 't' && member[1] != 'u' && member[1] != '\\' {
		return
	}
	members, _ := jsonscan.Object(nil, append(append([]byte{'{'}, member...), '}')) // none if it is not valid
	if members.Get("type") != nil {
		s.found.Type = typeOf(members)
	}
	if url := members.Get("url"); url != nil {
		s.found.URL, _ = jsonscan.Text(url)
	}
}

// Request returns the Type and URL found so far. URL is nil if there was none.
func (s *Skimmer) Request() Request { return s.found }
