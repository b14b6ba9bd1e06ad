package hub

import (
	"unicode/utf8"

	"github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
)

// Sender is who publishes. The zero Sender is a back end or an engine.
type Sender struct {
	// ID is the client's, from Hub.IDs.
	ID uint64
	// Grant is nil while authorisation is off.
	Grant *auth.Grant
	// Account is what the publication counts on while it waits. It may be nil.
	Account *limit.Account
}

// infoOverhead is at least the bytes of a ClientInfo beside its user and its claim.
const infoOverhead = 64

// FromClient returns the publication that a client sent in the envelope of
// kind. Its bytes are built in buf, which the second result replaces.
func FromClient(buf, topic []byte, members jsonscan.Members, kind Kind, from Sender) (Publication, []byte) {
	own := "src"
	if kind == Signals {
		own = "clients"
	}
	p := Publication{Topic: topic}
	p.setFields(buf[:0], members, own)
	buf = p.sign(from)
	return p, buf
}

// FromRequest is FromClient for a signalling message of size bytes that came by HTTP.
func FromRequest(topic []byte, members jsonscan.Members, size int, from Sender) Publication {
	p, _ := FromClient(make([]byte, 0, size+from.infoSize()), topic, members, Signals, from)
	return p
}

// FromBackEnd returns the publication for an object with a topic and fields.
func FromBackEnd(topic []byte, members jsonscan.Members) Publication {
	p := Publication{Topic: topic}
	p.setFields(nil, members)
	return p
}

// FromText returns a publication whose only field is data.
func FromText(topic, text []byte, from Sender) Publication {
	buf := make([]byte, 0, len(dataMember)+len(`""`)+len(text)+from.infoSize())
	p := Publication{Topic: topic, Extra: jsonscan.AppendString(append(buf, dataMember...), text), shape: fitsAll | onlyData}
	if !utf8.Valid(text) {
		p.Binary = text
	}
	p.sign(from)
	return p
}

// infoSize returns about how many bytes sign adds.
func (s Sender) infoSize() int {
	if s.Grant == nil {
		return 0
	}
	return infoOverhead + len(s.Grant.Subject()) + len(s.Grant.Info())
}

// sign records the sender. It builds Info behind Extra, and returns the buffer of both.
func (p *Publication) sign(from Sender) []byte {
	p.Src, p.Account = from.ID, from.Account
	if from.Grant == nil {
		return p.Extra
	}
	size := len(p.Extra)
	buf := centrifuge.AppendClientInfo(p.Extra, centrifuge.ClientInfo{Client: from.ID, User: from.Grant.Subject(), ConnInfo: from.Grant.Info()})
	p.Extra, p.Info = buf[:size:size], buf[size:]
	return buf
}

// senderInfo returns the ClientInfo of the client that sent p, or nothing if none did.
// An anonymous client's follows from its id, and is built in buf.
func (p *Publication) senderInfo(buf []byte) []byte {
	if len(p.Info) > 0 || p.Src == 0 {
		return p.Info
	}
	return centrifuge.AppendClientInfo(buf, centrifuge.ClientInfo{Client: p.Src})
}

const infoMember = `,"info":`

// appendSender appends the member that names the client that sent p, if one did.
func (p *Publication) appendSender(dst []byte) []byte {
	var room [infoOverhead]byte
	if info := p.senderInfo(room[:0]); len(info) > 0 {
		return append(append(dst, infoMember...), info...)
	}
	return dst
}

// User returns the subject and the info claim of the token that p was sent with.
func (p *Publication) User() (subject string, info []byte) {
	if len(p.Info) == 0 {
		return "", nil
	}
	members, _ := jsonscan.Object(make(jsonscan.Members, 0, 3), p.Info) // the gateway wrote it
	user, _ := jsonscan.Text(members.Get("user"))
	return string(user), members.Get("conn_info")
}
