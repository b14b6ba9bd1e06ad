package hub

import (
	"github.com/signalbox-gateway/signalbox/codec/identity"
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// Identity is the sender of a publication, or a member of a presence topic.
type Identity = identity.Client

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
