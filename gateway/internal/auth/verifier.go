// Package auth decides what a client may read and write. It turns a JSON Web Token, or a back end's
// answer about a client without one, into a [Grant].
//
// Authorisation that is switched off needs no special case: a nil [Verifier] yields a nil [Grant],
// which allows every topic and path.
package auth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/textfile"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
	"github.com/signalbox-gateway/signalbox/gateway/internal/watched"
)

// Options says how clients are checked.
type Options struct {
	config.Auth
	config.Grants
	// AuthFunc stands in for a back end at URL. It may be nil.
	AuthFunc config.AuthFunc
	// OriginsListed says that only chosen pages reach the gateway. Otherwise no cookie is believed,
	// since a browser would attach it to the requests of any page.
	OriginsListed bool

	Log     *slog.Logger
	Metrics *metrics.Registry
	Limits  *limit.Set
}

// Verifier checks clients. It is safe for concurrent use, and no method blocks unless it says so.
type Verifier struct {
	options Options

	// The sources of keys. Each may be missing.
	secrets []key
	file    *watched.File[[]key]
	keySet  *keySet

	backend     *backend // nil without one
	revocations atomic.Pointer[func(subject string) (time.Time, bool)]

	ctx     context.Context // ends with Close
	cancel  context.CancelFunc
	running sync.WaitGroup
}

func (o *Options) hasSecret() bool  { return o.Secret != "" || o.SecretFile != "" }
func (o *Options) hasBackend() bool { return o.URL != "" || o.AuthFunc != nil }
func (o *Options) hasKeys() bool    { return o.hasSecret() || o.PublicKey != "" || o.JWKSURL != "" }

func (o *Options) check() error {
	switch {
	case o.Secret != "" && o.SecretFile != "":
		return errors.New("give --jwt-secret (or JWT_SECRET) or --jwt-secret-file, not both")
	case o.hasSecret() && o.PublicKey != "":
		return errors.New("give --jwt-secret (or JWT_SECRET, or --jwt-secret-file) or --jwt-public-key, not both")
	case o.PreviousSecret != "" && !o.hasSecret():
		return errors.New("--jwt-previous-secret needs --jwt-secret beside it")
	case o.Unverified && o.hasKeys():
		return errors.New("--jwt-unverified checks no signatures: drop it, or drop the key (JWT_SECRET counts)")
	case o.JWKSURL != "" && (len(lines(o.Issuer)) == 0 || len(lines(o.Audience)) == 0):
		return errors.New("--jwt-jwks-url needs --jwt-issuer and --jwt-audience, or the tokens that the provider issues " +
			"for other tenants and applications would be valid here too; give '*' to accept any")
	case o.Cookie != "" && !o.OriginsListed:
		return errors.New("--jwt-cookie needs --allow-origin with your site's origins, or any web page could act as its visitors")
	case o.Cookie != "" && o.Unverified:
		return errors.New("--jwt-cookie needs a key: a proxy that checks the Authorization header would let a forged cookie through to --jwt-unverified")
	case strings.ContainsAny(o.Cookie, "=; \t"):
		return errors.New("--jwt-cookie must be a cookie's name alone")
	case !o.hasKeys() && !o.Unverified && (o.Cookie != "" || !o.hasBackend()):
		return errors.New("authorisation needs --jwt-secret, --jwt-public-key or --jwt-jwks-url for tokens, " +
			"--auth-url to ask a back end, or --jwt-unverified if a proxy checks the tokens; --enable-jwt-auth=false turns it off")
	case o.AudienceClaim != "" && len(lines(o.Audience)) == 0:
		return fmt.Errorf("--jwt-audience-claim needs --jwt-audience, with the value that %q must have", o.AudienceClaim)
	case o.URL != "" && o.AuthFunc != nil:
		return errors.New("give --auth-url or Config.AuthFunc, not both")
	}
	return cmp.Or(checkCommonGlobs("--grant-subscribe", o.Subscribe), checkCommonGlobs("--grant-publish", o.Publish))
}

// New checks o and reads the files that it names. It fetches nothing before Start. It returns nil if authorisation is off.
func New(o Options) (*Verifier, error) {
	if !o.On() && o.AuthFunc == nil {
		if len(o.Subscribe)+len(o.Publish) > 0 { // without authorisation they would restrict nobody
			return nil, errors.New("--grant-subscribe and --grant-publish need authorisation: add a key such as --jwt-secret-file, or --auth-url")
		}
		return nil, nil
	}
	if err := cmp.Or(o.check(), compileDecoders()); err != nil {
		return nil, err
	}
	o.Subscribe, o.Publish = slices.Clone(o.Subscribe), slices.Clone(o.Publish)
	v := &Verifier{options: o}
	v.UseRevocations(func(string) (time.Time, bool) { return time.Time{}, false })
	v.ctx, v.cancel = context.WithCancel(context.Background())
	if err := cmp.Or(v.openKeySet(), v.openKeys(), v.openBackend()); err != nil {
		return nil, err
	}
	return v, nil
}

func (v *Verifier) openKeys() error {
	o := &v.options
	if o.Secret != "" {
		v.secrets = append(v.secrets, checkedSecret("--jwt-secret", o.Secret, o.Log))
	}
	if o.PreviousSecret != "" {
		v.secrets = append(v.secrets, checkedSecret("--jwt-previous-secret", o.PreviousSecret, o.Log))
	}
	switch {
	case o.SecretFile != "":
		return v.openKeyFile("--jwt-secret-file", o.SecretFile, textfile.Read, parseSecrets)
	case o.PublicKey != "":
		return v.openKeyFile("--jwt-public-key", o.PublicKey, textfile.PEM, parsePEM)
	}
	return nil
}

// Start keeps the keys current until Close.
func (v *Verifier) Start() {
	if v.file != nil {
		v.running.Go(func() {
			for wait.Sleep(v.ctx, watched.Interval) {
				v.file.Check()
			}
		})
	}
	if v.keySet != nil {
		v.running.Go(v.keySet.follow)
	}
}

// Ready returns an error until the verifier has had the identity provider's keys.
func (v *Verifier) Ready() error {
	if v != nil && v.keySet != nil && !v.keySet.last.Load().hadKeys {
		return errNoKeysYet
	}
	return nil
}

// Close ends every fetch and call, and waits for what Start began.
func (v *Verifier) Close() {
	v.cancel()
	v.running.Wait()
}

// Reload reads the key file again, and has the key set fetched. It blocks for the file. After an
// error the old keys stay.
func (v *Verifier) Reload() error {
	if v != nil && v.keySet != nil {
		wait.Wake(v.keySet.wake)
	}
	if v == nil || v.file == nil {
		return nil
	}
	return v.file.Load()
}

// UseRevocations has every later check ask revokedUntil, which must not block, up to which time a subject's tokens are refused.
func (v *Verifier) UseRevocations(revokedUntil func(subject string) (until time.Time, revoked bool)) {
	v.revocations.Store(&revokedUntil)
}

// Revoked reports whether a grant's token has been revoked.
func (v *Verifier) Revoked(g *Grant) bool {
	if v == nil || g == nil {
		return false
	}
	until, revoked := (*v.revocations.Load())(g.Subject())
	return revoked && g.issued <= max(until.UnixMilli(), 0) // as is a token without "iat"
}

// checkStillValid returns g unless its token has expired or been revoked.
func (v *Verifier) checkStillValid(g *Grant) (*Grant, error) {
	switch {
	case g.expired():
		return nil, ErrExpired
	case v.Revoked(g):
		return nil, ErrRevoked
	}
	return g, nil
}

var errCritical = fmt.Errorf(`%w: its "crit" header asks for an extension that this gateway does not know`, ErrMalformed)

// verify returns what a token grants.
func (v *Verifier) verify(t *signedToken, mayBlock bool) (*Grant, error) {
	claims, badPayload := parseObject(t.payload)
	// This comes before the signature, since a client that has slept may hold a token whose key has been retired.
	// Only this refusal makes it fetch a new one.
	if claims.expired(time.Now()) {
		return nil, ErrExpired
	}
	if t.critical {
		return nil, errCritical
	}
	if err := v.checkSignature(t, mayBlock); err != nil {
		return nil, err
	}
	if badPayload != nil {
		return nil, ErrMalformed
	}
	if err := v.options.checkIssuerAndAudience(claims); err != nil {
		return nil, err
	}
	grant, err := v.options.grant(claims, cmp.Or(v.options.Claim, grantsClaim))
	if err != nil {
		return nil, err
	}
	return v.checkStillValid(grant)
}

func (v *Verifier) checkSignature(t *signedToken, mayBlock bool) error {
	switch {
	case v.options.Unverified, t.verifiedByAny(v.secrets), v.file != nil && t.verifiedByAny(*v.file.Current.Load()):
		return nil
	case v.keySet == nil, t.algorithm == "none", strings.HasPrefix(t.algorithm, "HS"): // no key set can help
		return ErrSignature
	}
	return v.keySet.verify(t, mayBlock)
}
