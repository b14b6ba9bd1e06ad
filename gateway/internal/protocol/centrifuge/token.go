package centrifuge

import (
	"errors"
	"math"
	"net/http"
	"time"

	wire "github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// A token stops working exactly at its expiry, so a client is told to renew it
// earlier: by a quarter of the time that is left, within these bounds.
const (
	minRenewalLead = time.Second
	maxRenewalLead = 25 * time.Second
)

// ttl is ttlOf for the token of a connect or a subscribe, which the client may be unable to renew.
//
// An SDK that is asked to renew and has no way to do so stops for good. A token that the
// back end judges may be a fixed key, so by default it is left to expire. The SDK then
// shows it again, and is told to fetch another only if the back end has dropped it.
func (s *session) ttl(token string, grant *auth.Grant) uint32 {
	if token == "" || !s.renews && s.server.verifier.AsksAbout(token) {
		return 0
	}
	return ttlOf(grant)
}

// ttlOf returns the seconds after which a client should renew its grant, or 0 for never.
func ttlOf(grant *auth.Grant) uint32 {
	if grant.Expires().IsZero() {
		return 0
	}
	left := time.Until(grant.Expires())
	left -= min(max(left/4, minRenewalLead), maxRenewalLead)
	return uint32(min(max(left/time.Second, 1), math.MaxUint32))
}

// admit checks a client's credentials and calls then on the loop, at once if it can.
func (s *session) admit(method wire.Method, r auth.Request, then func(*auth.Grant, error)) {
	verifier := s.server.verifier
	if verifier == nil {
		then(nil, nil)
		return
	}
	checked := func(grant *auth.Grant, err error) {
		if err != nil && !unavailable(err) {
			s.server.unauthorised.Inc()
		}
		then(grant, err)
	}
	if grant, err := verifier.Admit(r); !errors.Is(err, auth.ErrWait) {
		checked(grant, err)
		return
	}
	resume := s.await(method)
	verifier.Await(r, func(grant *auth.Grant, err error) { resume(func() { checked(grant, err) }) })
}

// unavailable reports whether a token could not be checked, and so may still be good.
func unavailable(err error) bool { return auth.Status(err) >= http.StatusInternalServerError }

// mayPass reports whether the same token may be accepted later.
func mayPass(err error) bool { return unavailable(err) || errors.Is(err, auth.ErrNotYetValid) }

// outdated reports whether a new token may be accepted. A back end says no more of an
// expired token than that it does not know it.
func outdated(err error) bool {
	return errors.Is(err, auth.ErrExpired) || errors.Is(err, auth.ErrUnauthenticated)
}

// connect takes the token of the command or, failing that, the handshake's credentials.
func (s *session) connect(id uint32, token string) {
	s.state = connecting
	s.admit(wire.Connect, s.handshake.With(token), func(grant *auth.Grant, err error) {
		switch {
		case token != "" && outdated(err):
			s.fail(id, &wire.Error{Code: wire.TokenExpired, Message: err.Error()})
		case mayPass(err), errors.Is(err, auth.ErrExpired): // the page may renew a cookie, which the SDK cannot
			s.fail(id, temporary(err))
		case err != nil:
			s.Conn().Close(invalidToken(err))
		default:
			s.state = connected
			if !s.server.verifier.AsksAbout(token) {
				s.handshake = nil
			}
			s.setGrant(grant)
			result := wire.ConnectResult{Client: s.ID(), Ping: s.server.pingSeconds, TTL: s.ttl(token, grant)}
			s.Conn().Send(wire.AppendConnectReply(s.scratch(), id, result))
		}
	})
}

// laterToken returns the credentials of a command after connect. Without a token it has none.
func (s *session) laterToken(token string) auth.Request {
	if s.handshake == nil || token == "" {
		return (&auth.Request{Addr: s.Conn().Addr()}).With(token)
	}
	return s.handshake.With(token)
}

func (s *session) setGrant(grant *auth.Grant) {
	s.server.hub.Identify(&s.Client, grant)
	s.Conn().ExpireAt(grant.Expires())
	s.Conn().Identify(grant)
}

// refresh replaces the connection's grant, and ends the subscriptions that only the old one allowed.
//
// It never replies with an error. After a final one SDKs stay disconnected, and a temporary
// one deadlocks centrifuge-go 0.12.1 if it has an OnError handler.
func (s *session) refresh(id uint32, token string) {
	s.admit(wire.Refresh, s.laterToken(token), func(grant *auth.Grant, err error) {
		switch {
		case outdated(err):
			s.Conn().Close(loop.TokenExpired)
		case mayPass(err):
			s.Conn().Close(tryAgain("renewal_failed", err.Error()))
		case err != nil:
			s.Conn().Close(invalidToken(err))
		case grant.Subject() != s.Grant().Subject():
			s.Conn().Close(invalidToken(errOtherSubject))
		default:
			s.setGrant(grant)
			s.Conn().Send(wire.AppendRefreshReply(s.scratch(), id, wire.Refresh, ttlOf(grant)))
			for _, channel := range s.Subscriptions() {
				if s.tokens[channel] == nil && s.server.hub.Renew(&s.Client, nil, s.nameOf(channel)) != nil {
					s.end(channel, wire.UnsubscribeByServer, "the new token does not allow the channel")
				}
			}
		}
	})
}

// admitToChannel checks a subscription's own token. It answers the command with an error, or calls then as admit does.
func (s *session) admitToChannel(id uint32, method wire.Method, channel, token string, then func(*auth.Grant)) {
	r := s.laterToken(token)
	r.Channel = channel
	s.admit(method, r, func(grant *auth.Grant, err error) {
		switch {
		case outdated(err):
			// Unless it is temporary, an error in a sub_refresh ends the subscription for good.
			err = &wire.Error{Code: wire.TokenExpired, Message: err.Error(), Temporary: method == wire.SubRefresh}
		case mayPass(err):
			err = temporary(err)
		case err != nil:
			err = &wire.Error{Code: wire.PermissionDenied, Message: err.Error()}
		case grant.Subject() != s.Grant().Subject():
			err = errOtherSubject
		default:
			then(grant)
		}
		s.fail(id, err)
	})
}

func (s *session) refreshSubscription(id uint32, channel, token string) {
	s.admitToChannel(id, wire.SubRefresh, channel, token, func(grant *auth.Grant) {
		name := s.nameOf(channel)
		switch err := s.server.hub.Renew(&s.Client, grant, name); {
		case err != nil:
			s.fail(id, err)
		case s.Has(name):
			s.setChannelGrant(channel, grant)
			s.Conn().Send(wire.AppendRefreshReply(s.scratch(), id, wire.SubRefresh, ttlOf(grant)))
		case grant == nil:
			s.fail(id, errNotSubscribed)
		default: // the renewal may have crossed the old token's expiry, after which the SDK is subscribing again
			s.fail(id, errSubscriptionEnded)
		}
	})
}

// channelToken is a subscription's own token.
type channelToken struct {
	grant *auth.Grant
	timer *time.Timer // for its expiry, if it has one
}

// setChannelGrant makes a subscription depend on its own token, and end when that expires.
func (s *session) setChannelGrant(channel string, grant *auth.Grant) {
	if grant == nil {
		return
	}
	s.Conn().Identify(grant) // a revocation of the user covers this token too
	s.forgetToken(channel)
	if s.tokens == nil {
		s.tokens = map[string]*channelToken{}
	}
	token := &channelToken{grant: grant}
	s.tokens[channel] = token
	if grant.Expires().IsZero() {
		return
	}
	token.timer = s.Conn().After(time.Until(grant.Expires()), func() {
		if s.tokens[channel] == token { // else the timer was stopped after it had fired
			s.end(channel, wire.UnsubscribeExpired, "the subscription's token has expired")
		}
	})
}

func (s *session) forgetToken(channel string) {
	if token := s.tokens[channel]; token != nil && token.timer != nil {
		token.timer.Stop()
	}
	delete(s.tokens, channel)
}
