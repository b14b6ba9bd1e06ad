// Package identity is how the gateway names a client: in every protocol's JSON, between nodes and in the store.
package identity

import (
	"strconv"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// Client is a client as others know it: the sender of a publication, or a member of a presence topic.
type Client struct {
	// ID is unique in the cluster.
	ID uint64
	// User is the token's subject, or empty for an anonymous client.
	User string
	// Info is the token's info claim as JSON, or empty.
	Info string
}

// AppendJSON appends the client as an object on one line. Format 1 stores a sender in this form.
func (who Client) AppendJSON(dst []byte) []byte {
	dst = jsonscan.AppendString(append(dst, `{"user":`...), who.User)
	dst = append(strconv.AppendUint(append(dst, `,"client":"`...), who.ID, 10), '"')
	if who.Info != "" {
		dst = append(append(dst, `,"conn_info":`...), who.Info...)
		jsonscan.Flatten(dst[len(dst)-len(who.Info):])
	}
	return append(dst, '}')
}
