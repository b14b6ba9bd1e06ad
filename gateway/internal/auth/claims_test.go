package auth_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"pgregory.net/rapid"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
)

func TestRefusalsNameTheClaimAndQuoteNothing(t *testing.T) {
	now := time.Now().Unix()
	rule := func(text string) string { return hs256(`{"icepeak":{"version":1,"whitelist":[%s]}}`, text) }
	for _, c := range []struct {
		token string
		want  error
		claim string
	}{
		{"", auth.ErrNoToken, ""},
		{"hidden", auth.ErrMalformed, ""},
		{"hidden.hidden.hidden", auth.ErrMalformed, ""},
		{hs256(`["hidden"]`), auth.ErrMalformed, ""},
		{unsigned(`{}`), auth.ErrSignature, ""},
		{sign(jwt.SigningMethodHS256, []byte("other"), `{}`), auth.ErrSignature, ""},
		{hs256(`{"exp":0}`), auth.ErrExpired, "exp"},
		{hs256(`{"exp":-1e30}`), auth.ErrExpired, "exp"},
		{hs256(`{"exp":%d}`, now), auth.ErrExpired, "exp"},
		{hs256(`{"exp":"%d"}`, now), auth.ErrExpired, "exp"},
		{hs256(`{"exp":1,"EXP":%d}`, now+3600), auth.ErrExpired, "exp"},
		{hs256(`{"nbf":%d}`, now+3600), auth.ErrNotYetValid, "nbf"},
		{hs256(`{"nbf":%d,"Nbf":0}`, now+3600), auth.ErrNotYetValid, "nbf"},
		{hs256(`{"nbf":1e30}`), auth.ErrMalformed, "nbf"},
		{hs256(`{"nbf":1e999}`), auth.ErrMalformed, "nbf"},
		{hs256(`{"nbf":9223372036854775807}`), auth.ErrMalformed, "nbf"},
		{hs256(`{"exp":%d000}`, now), auth.ErrMalformed, "exp"},
		{hs256(`{"expire_at":%d000}`, now), auth.ErrMalformed, "expire_at"},
		{hs256(`{"expire_at":%d}`, now), auth.ErrExpired, "expire_at"},
		{hs256(`{"exp":%d,"expire_at":0}`, now), auth.ErrExpired, "exp"},
		{hs256(`{"iat":%d}`, now+3600), auth.ErrNotYetValid, "iat"},
		{hs256(`{"channel":"hidden"}`), auth.ErrOtherJob, "channel"},
		{hs256(`{"channel":["hidden"]}`), auth.ErrMalformed, "channel"},
		{sign(jwt.SigningMethodHS256, []byte("retired"), `{"exp":1}`), auth.ErrExpired, "exp"},
		{hs256(`{"nbf":"NaN"}`), auth.ErrMalformed, "nbf"},
		{hs256(`{"exp":"Inf"}`), auth.ErrMalformed, "exp"},
		{hs256(`{"exp":"hidden"}`), auth.ErrMalformed, "exp"},
		{hs256(`{"iat":true}`), auth.ErrMalformed, "iat"},
		{hs256(`{"sub":4.5}`), auth.ErrMalformed, "sub"},
		{hs256(`{"sub":["hidden"]}`), auth.ErrMalformed, "sub"},
		{hs256(`{"sub":"hidden\ud800"}`), auth.ErrMalformed, "sub"},
		{hs256(`{"signalbox":"hidden"}`), auth.ErrMalformed, "signalbox"},
		{hs256(`{"signalbox":{"admin":"true"}}`), auth.ErrMalformed, "signalbox.admin"},
		{hs256(`{"signalbox":{"subscribe":"hidden"}}`), auth.ErrMalformed, "signalbox.subscribe"},
		{hs256(`{"signalbox":{"publish":["a","[hidden"]}}`), auth.ErrMalformed, "signalbox.publish[1]"},
		{hs256(`{"icepeak":{"version":2,"whitelist":[]}}`), auth.ErrMalformed, "icepeak"},
		{rule(`{"path":["hidden"],"modes":["read"]}`), auth.ErrMalformed, "icepeak"},
		{rule(`{"PREFIX":[],"modes":["read"]}`), auth.ErrMalformed, "icepeak"},
		{rule(`{"prefix":[],"modes":["hidden"]}`), auth.ErrMalformed, "icepeak"},
		{rule(`{"prefix":"hidden","modes":["read"]}`), auth.ErrMalformed, "icepeak.whitelist[0].prefix"},
	} {
		v := withRules(config.Auth{Leeway: 30 * time.Second})
		g, err := v.check(c.token)
		if g != nil || !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", c.token, err, c.want)
			continue
		}
		for _, text := range []string{err.Error(), strings.ReplaceAll(v.log.String(), `\"`, `"`)} {
			if strings.Contains(text, "hidden") || c.claim != "" && !strings.Contains(text, `"`+c.claim+`" `) {
				t.Errorf("%s: %q should name the claim %q and no value", c.token, text, c.claim)
			}
		}
	}
}

func TestOnlyNotBeforeHasLeeway(t *testing.T) {
	soon := hs256(`{"nbf":%d}`, time.Now().Unix()+20)
	if _, err := withRules(config.Auth{Leeway: 30 * time.Second}).check(soon); err != nil {
		t.Errorf("within the leeway: %v", err)
	}
	if _, err := withRules(config.Auth{}).check(soon); !errors.Is(err, auth.ErrNotYetValid) {
		t.Errorf("without leeway: %v", err)
	}
}

func TestIssuerAndAudienceMustMatch(t *testing.T) {
	v := withRules(config.Auth{Issuer: "https://idp.example/", Audience: "rt"})
	for payload, want := range map[string]error{
		`{"iss":"https://idp.example/","aud":"rt"}`:          nil,
		`{"iss":"https:\/\/idp.example\/","aud":["a","rt"]}`: nil,
		`{"iss":"https://idp.example","aud":"rt"}`:           auth.ErrIssuer,
		`{"ISS":"https://idp.example/","aud":"rt"}`:          auth.ErrIssuer,
		`{"iss":"https://idp.example/","aud":["RT"]}`:        auth.ErrAudience,
		`{"iss":"https://idp.example/","aud":[]}`:            auth.ErrAudience,
		`{"iss":"https://idp.example/"}`:                     auth.ErrAudience,
	} {
		if _, err := v.check(hs256("%s", payload)); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", payload, err, want)
		}
	}
}

func TestUnverifiedStillAppliesTimesAndClaims(t *testing.T) {
	v := withSettings(config.Auth{Unverified: true})
	g := must(v.check(unsigned(`{"signalbox":{"subscribe":["a"]}}`)))
	if !g.CanSubscribe("a") || g.CanSubscribe("b") {
		t.Error("the claim was not applied")
	}
	if _, err := v.check(hs256(`{"exp":1}`)); !errors.Is(err, auth.ErrExpired) {
		t.Errorf("expired token: %v", err)
	}
}

func TestWithoutAVerifierEverythingButAdminIsOpen(t *testing.T) {
	g := must(verifier{}.check("anything"))
	if !g.CanSubscribe("t") || !g.CanPublish("t") || !g.CanRead(nil) || !g.CanWrite(nil) ||
		g.Admin() || !g.Expires().IsZero() || g.Subject() != "" {
		t.Error("the nil grant is not the open grant")
	}
}

func TestAGrantAllowsOnlyWhatItNames(t *testing.T) {
	v, namespaced := withRules(config.Auth{}), withRules(config.Auth{Claim: "https://app.example/rt"})
	g := v.grant(`{"exp":4102444800,"signalbox":{"subscribe":["room-*","both"],"publish":["foo","both"]},"icepeak":{"version":1,
		"whitelist":[{"prefix":["foo"],"modes":["read"]},{"prefix":["a","b"],"modes":["write"]}]}}`)
	admin, empty := v.grant(`{"signalbox":{"admin":true}}`), v.grant(`{"sub":null,"exp":null,"info":null,"signalbox":null}`)
	otherCase := v.grant(`{"SUB":"ann","SignalBox":{"admin":true},"signalbox":{"ADMIN":true,"Subscribe":["*"]},
		"ICEPEAK":{"version":1,"whitelist":[{"prefix":[],"modes":["read"]}]}}`)
	provided := namespaced.grant(`{"signalbox":{"admin":true},"https://app.example/rt":{"publish":["a"],"info":7,
		"icepeak":{"version":1,"whitelist":[{"prefix":[],"modes":["read"]}]}}}`)
	for i, c := range []struct{ got, want bool }{
		{g.CanSubscribe("room-1"), true},
		{g.CanSubscribe("foo"), false},
		{g.CanPublish("room-1"), false},
		{g.CanPublish("foo"), true},
		{g.CanPublish("foobar"), false},
		{g.CanSubscribe("both") && g.CanPublish("both"), true},
		{g.CanRead([]string{"foo"}), true},
		{g.CanRead([]string{"foo", "x"}), true},
		{g.CanRead([]string{"foobar"}), false},
		{g.CanRead([]string{"foo/x"}), false},
		{g.CanRead(nil), false},
		{g.CanRead([]string{"a", "b"}), false},
		{g.CanWrite([]string{"a", "b"}), true},
		{g.CanWrite([]string{"a"}), false},
		{g.CanWrite([]string{"foo"}), false},
		{g.Admin(), false},
		{g.Expires().Equal(time.Unix(4102444800, 0)), true},
		{admin.Admin() && admin.CanSubscribe("t") && admin.CanPublish("t"), true},
		{admin.CanRead([]string{"a"}), false},
		{empty.CanSubscribe("") || empty.CanPublish("") || empty.CanRead(nil) || empty.CanWrite(nil) || empty.HasTopics(), false},
		{empty.Expires().IsZero() && empty.Subject() == "" && empty.Info() == "", true},
		{otherCase.HasTopics() || otherCase.CanRead(nil) || otherCase.Subject() != "", false},
		{provided.CanPublish("a") && provided.CanRead(nil) && provided.Info() == "7", true},
		{provided.Admin(), false},
		{v.grant(`{"sub":42}`).Subject() == "42", true},
		{v.grant(`{"sub":12345678901234567890}`).Subject() == "12345678901234567890", true},
		{v.grant(`{"info": {"name": "Ann B"}}`).Info() == `{"name":"Ann B"}`, true},
		{v.grant(`{"exp":253402300799}`).Expires().UTC().Year() == 9999, true},
		{v.grant(`{"exp":4102444800,"expire_at":4102444801}`).Expires().Unix() == 4102444801, true},
		{v.grant(`{"exp":4102444800,"expire_at":0}`).Expires().IsZero(), true},
	} {
		if c.got != c.want {
			t.Errorf("case %d: got %v", i, c.got)
		}
	}
}

func TestASubjectInACommonGlobIsTakenLiterally(t *testing.T) {
	v := newVerifier(auth.Options{
		Auth: config.Auth{Secret: secret}, Grants: config.Grants{Subscribe: []string{"news", "user.{sub}"}, Publish: []string{"{sub}/{sub}/*"}},
	})
	subjects := rapid.StringOfN(rapid.RuneFrom([]rune(`ab*?[]^-\{}sué`)), 1, 6, -1)
	rapid.Check(t, func(t *rapid.T) {
		own, other := subjects.Draw(t, "own"), subjects.Draw(t, "other")
		g := v.grant(`{"sub":%q,"signalbox":{"subscribe":["{sub}"]}}`, own)
		if !g.CanSubscribe("news") || !g.CanSubscribe("user."+own) || !g.CanPublish(own+"/"+own+"/x") || !g.CanSubscribe("{sub}") {
			t.Fatal("a glob is missing")
		}
		if own != other && (g.CanSubscribe("user."+other) || g.CanPublish(other+"/"+other+"/x")) {
			t.Fatal("another subject's topic is allowed")
		}
	})
	if g := v.grant(`{}`); !g.CanSubscribe("news") || g.CanSubscribe("user.") || g.CanSubscribe("user.{sub}") || g.CanPublish("//x") {
		t.Error("a token without a subject must get only the globs without {sub}")
	}
}

func TestARevocationRefusesEveryTokenNotKnownToBeLater(t *testing.T) {
	v, at := withRules(config.Auth{Leeway: 30 * time.Second}), time.Now().Unix()-100
	passedOn := v.grant(`{"sub":"bob"}`).Encode()
	v.UseRevocations(func(subject string) (time.Time, bool) { return time.Unix(at, 5e8), subject == "bob" })
	for claims, want := range map[string]error{
		`"sub":"ann"`: nil,
		`"sub":"bob"`: auth.ErrRevoked,

		fmt.Sprintf(`"sub":"bob","iat":%d`, at):     auth.ErrRevoked,
		fmt.Sprintf(`"sub":"bob","iat":%d.75`, at):  nil,
		fmt.Sprintf(`"sub":"bob","iat":%d`, at+1):   nil,
		fmt.Sprintf(`"sub":"bob","iat":%d000`, at):  auth.ErrMalformed, // milliseconds
		fmt.Sprintf(`"sub":"bob","IAT":%d`, at+1):   auth.ErrRevoked,
		fmt.Sprintf(`"sub":"bob","iat":%d`, at+999): auth.ErrNotYetValid,
	} {
		if _, err := v.check(hs256("{%s}", claims)); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", claims, err, want)
		}
	}
	if _, err := v.Decode(passedOn); !errors.Is(err, auth.ErrRevoked) {
		t.Errorf("a grant from another node: %v", err)
	}
}

func TestAGrantReachesAnotherNodeWhole(t *testing.T) {
	v := withRules(config.Auth{})
	g := v.grant(`{"sub":"ann","iat":5,"exp":4102444800,"info":[1],"signalbox":{"publish":["%s"]}}`, strings.Repeat("é", 200))
	if got := must(v.Decode(g.Encode())); *got != *g || !got.CanPublish(strings.Repeat("é", 200)) {
		t.Errorf("got %+v, want %+v", got, g)
	}
}

func TestChecksDoNotAllocate(t *testing.T) {
	g := withRules(config.Auth{}).grant(`{"sub":"ann","signalbox":{"subscribe":["x","room-*"],"publish":["room-[0-9]"]}}`)
	topic := []byte("room-1")
	if n := testing.AllocsPerRun(100, func() { _ = g.CanSubscribe(string(topic)) && g.CanPublish(string(topic)) && g.Subject() != "" }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzClaims(f *testing.F) {
	f.Add(`{"sub":1,"exp":1e10,"info":{},"signalbox":{"subscribe":["a*"]},"icepeak":{"version":1,"whitelist":[{"prefix":["a"],"modes":["read"]}]}}`)
	f.Fuzz(func(t *testing.T, payload string) {
		v := newVerifier(auth.Options{Auth: config.Auth{Unverified: true}, Grants: config.Grants{Publish: []string{"user.{sub}"}}})
		g, err := v.check(unsigned(payload))
		if err == nil && g.Subject() != "" && !g.CanPublish("user."+g.Subject()) {
			t.Errorf("the subject %q has lost its topic", g.Subject())
		}
	})
}

func TestTheTokensCookieIsFoundAmongAnyOthers(t *testing.T) {
	v, token := newVerifier(auth.Options{Auth: config.Auth{Secret: secret, Cookie: "app[token]"}, OriginsListed: true}), hs256(`{}`)
	for _, cookies := range []string{
		`app[token]=%s`,
		`a={"b":"é"};app[token]="%s"; c`,
		"xapp[token]=1\r\nCookie: app[token] = %s ; app[token]=2",
	} {
		head := fmt.Appendf(nil, "GET / HTTP/1.1\r\nHost: h\r\nCookie: "+cookies+"\r\n\r\n", token)
		if _, err := v.Admit(auth.Request{Head: head}); err != nil {
			t.Errorf("%s: %v", cookies, err)
		}
	}
}

func BenchmarkAdmit(b *testing.B) {
	v := withRules(config.Auth{})
	token := hs256(`{"sub":"ann","iat":1700000000,"exp":4102444800,"signalbox":{"subscribe":["room-*","news"],"publish":["room-*"]}}`)
	b.ReportAllocs()
	for b.Loop() {
		must(v.check(token))
	}
}
