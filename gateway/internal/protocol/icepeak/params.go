package icepeak

import "github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"

// writeParams is what Icepeak's clients send with a write. The older ones send auth, which Icepeak ignores too.
var writeParams = web.Params{Once: []string{"durable", "auth"}}

// checkWriteParams refuses a write such as DELETE /icepeak/users?id=3, which would remove every user. If a back end
// decides who gets in, the query may be meant for that.
func (s *Server) checkWriteParams(x *web.Exchange) error {
	if err := x.CheckUnconditional(); err != nil {
		return err
	}
	if s.AsksBackEnd {
		return nil
	}
	return x.CheckQuery(writeParams)
}
