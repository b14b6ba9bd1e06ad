package hub

import (
	"strconv"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// Identity is a client as others know it: the sender of a publication, or a member of a presence topic.
type Identity struct {
	// ID is the client's, and unique in the cluster.
	ID uint64
	// User is the token's subject, or empty for an anonymous client.
	User string
	// Info is the token's info claim as JSON, or empty.
	Info string
}

// AppendJSON appends the identity as an object on one line. Format 1 stores a sender in this form.
func (who Identity) AppendJSON(dst []byte) []byte {
	dst = jsonscan.AppendString(append(dst, `{"user":`...), who.User)
	dst = append(strconv.AppendUint(append(dst, `,"client":"`...), who.ID, 10), '"')
	if who.Info != "" {
		dst = append(append(dst, `,"conn_info":`...), who.Info...)
		jsonscan.Flatten(dst[len(dst)-len(who.Info):])
	}
	return append(dst, '}')
}

// parseIdentity reads what AppendJSON wrote, and shares its bytes.
func parseIdentity(id uint64, object []byte) Identity {
	room := memberLists.Get().(*memberList)
	defer memberLists.Put(room)
	members, _ := jsonscan.Object(room[:0], object)
	user, _ := jsonscan.Text(members.Get("user"))
	return Identity{ID: id, User: view(user), Info: view(members.Get("conn_info"))}
}

const infoMember = `,"info":`

// AppendSender appends a member called info that names the client that sent p, if one did.
func (p *Publication) AppendSender(dst []byte) []byte {
	if p.Sender.ID == 0 {
		return dst
	}
	return p.Sender.AppendJSON(append(dst, infoMember...))
}
