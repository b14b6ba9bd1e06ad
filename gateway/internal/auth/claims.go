package auth

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/bytedance/sonic"

	"github.com/signalbox-gateway/signalbox/codec/claim"
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// MaxSubjectBytes bounds a "sub", so that any user can be revoked.
const MaxSubjectBytes = 1024

const (
	grantsClaim = "signalbox"
	// subjectPlaceholder stands for the token's subject in a glob that every token gets.
	subjectPlaceholder = "{sub}"
)

// object is a JSON object of claims. It is a map, because a struct would merge the values of a repeated name, and where
// sonic falls back on encoding/json it would match names in any case.
type object map[string]sonic.NoCopyRawMessage

// strictJSON leaves numbers as text. On arm64 sonic would otherwise refuse a whole token for one that is out of range.
var strictJSON = sonic.Config{ValidateString: true, CaseSensitive: true, UseNumber: true}.Froze()

// get returns nil for a member that is absent or null.
func (o object) get(name string) []byte {
	if value := o[name]; string(value) != "null" {
		return value
	}
	return nil
}

// compileDecoders does ahead of time what sonic would do on an event loop, for the first token.
func compileDecoders() error {
	return cmp.Or(sonic.Pretouch(reflect.TypeFor[object]()), sonic.Pretouch(reflect.TypeFor[[]object]()))
}

// parseObject reads a token's payload, a back end's answer or a key set.
func parseObject(text []byte) (claims object, err error) {
	text, err = jsonscan.Valid(text) // stricter than sonic, and "info" is passed on to other clients
	if err == nil && (strictJSON.Unmarshal(text, &claims) != nil || claims == nil) {
		return nil, jsonscan.ErrNotObject
	}
	return claims, err
}

// Subject reads a "sub", which is a string or a whole number.
func Subject(value []byte) (subject string, ok bool) {
	if text, ok := jsonscan.Text(value); ok {
		return string(text), true
	}
	digits := bytes.TrimPrefix(value, []byte("-"))
	return string(value), len(digits) > 0 && len(bytes.Trim(digits, "0123456789")) == 0
}

// grantBuilder collects a grant's entries. It keeps the first fault in the claims, after which the rest does not count.
type grantBuilder struct {
	*Options
	subject string
	entries []byte
	err     error
}

func (b *grantBuilder) require(ok bool, name, want string) {
	if !ok && b.err == nil {
		b.err = fmt.Errorf("%w: its %q claim must be %s", ErrMalformed, strings.Clone(name), want) // the copy lets a caller build name on its stack
	}
}

// object reads the claim called name. An absent one is empty.
func (b *grantBuilder) object(name string, value []byte) (o object) {
	b.require(value == nil || strictJSON.Unmarshal(value, &o) == nil, name, "an object")
	return o
}

// texts does not use sonic, which would read null as "", and half a surrogate pair as U+FFFD.
func (b *grantBuilder) texts(name string, value []byte) []string {
	if value == nil {
		return nil
	}
	texts, ok := jsonscan.Texts(value)
	b.require(ok, name, "an array of strings")
	return texts
}

var subjectForm = fmt.Sprintf("a string or a whole number, of at most %d bytes", MaxSubjectBytes)

// grant returns what claims grant, with the topics under the claim called grants. It refers to none of their bytes.
func (o *Options) grant(claims object, grants string) (*Grant, error) {
	b := grantBuilder{Options: o, entries: make([]byte, 0, 128)}
	expires, issued := b.times(claims, time.Now())
	if value := claims.get("sub"); value != nil {
		subject, ok := Subject(value)
		b.require(ok && len(subject) <= MaxSubjectBytes, "sub", subjectForm)
		b.subject, b.entries = subject, appendEntry(b.entries, kindSubject, subject)
	}

	topics := b.object(grants, claims.get(grants))
	// Some providers allow only one custom claim. So "icepeak" and "info" may also stand inside the --jwt-claim one.
	lookUp := func(name string) []byte {
		if value := topics.get(name); value != nil && grants != grantsClaim {
			return value
		}
		return claims.get(name)
	}
	b.addTopics(grants, topics)
	if value := lookUp("icepeak"); value != nil {
		b.addPaths(b.object("icepeak", value))
	}
	if value := lookUp("info"); value != nil {
		var info bytes.Buffer
		_ = json.Compact(&info, value) // it is valid
		b.entries = appendEntry(b.entries, kindInfo, info.Bytes())
	}
	if value := claims.get("channel"); value != nil {
		channel, ok := jsonscan.Text(value)
		b.require(ok, "channel", "a string")
		b.entries = appendEntry(b.entries, kindChannel, channel)
	}
	if b.err != nil {
		return nil, b.err
	}
	return &Grant{entries: entries(b.entries), expires: expires, issued: issued}, nil
}

func (b *grantBuilder) addTopics(name string, topics object) {
	admin := string(topics.get("admin"))
	b.require(admin == "true" || admin == "false" || admin == "", name+".admin", "true or false")
	if admin == "true" {
		b.entries = appendEntry(b.entries, kindAdmin, "")
	}
	subscribe := b.globs(name+".subscribe", topics.get("subscribe"), b.Subscribe)
	publish := b.globs(name+".publish", topics.get("publish"), b.Publish)
	// Most tokens list the same rooms twice, and a connection keeps them once.
	kinds := make(map[string]kind, len(subscribe))
	for _, text := range subscribe {
		kinds[text] |= kindSubscribe
	}
	for _, text := range publish {
		kinds[text] |= kindPublish
	}
	for _, text := range slices.Concat(subscribe, publish) {
		if k, pending := kinds[text]; pending {
			b.entries = appendEntry(b.entries, k, text)
			delete(kinds, text)
		}
	}
}

// globs returns the globs in a claim, and then the common ones with {sub} filled in.
func (b *grantBuilder) globs(name string, value []byte, common []string) []string {
	all := b.texts(name, value)
	if i := slices.IndexFunc(all, func(text string) bool { return glob.Check(text) != nil }); i >= 0 {
		// Room names are secrets, so the pattern is named by its place.
		b.require(false, name+"["+strconv.Itoa(i)+"]", "a valid pattern")
	}
	for _, text := range common {
		if b.subject != "" || !strings.Contains(text, subjectPlaceholder) {
			all = append(all, strings.ReplaceAll(text, subjectPlaceholder, glob.Quote(b.subject)))
		}
	}
	return all
}

var modeKinds = map[claim.Mode]kind{claim.Read: kindRead, claim.Write: kindWrite}

func (b *grantBuilder) addPaths(members object) {
	version, _ := jsonscan.Uint(members.get("version"))
	icepeak := claim.Icepeak{Version: int(version)}
	var whitelist []object
	value := members.get("whitelist")
	b.require(value == nil || strictJSON.Unmarshal(value, &whitelist) == nil, "icepeak.whitelist", "an array of objects")
	for i, members := range whitelist {
		name := fmt.Sprintf("icepeak.whitelist[%d]", i)
		b.require(members != nil, name, "an object")
		rule := claim.Rule{Prefix: b.texts(name+".prefix", members.get("prefix"))}
		var k kind
		for _, mode := range b.texts(name+".modes", members.get("modes")) {
			rule.Modes = append(rule.Modes, claim.Mode(mode))
			k |= modeKinds[claim.Mode(mode)]
		}
		var prefix []byte
		for _, key := range rule.Prefix {
			prefix = appendEntry(prefix, 0, key)
		}
		b.entries = appendEntry(b.entries, k, prefix)
		icepeak.Whitelist = append(icepeak.Whitelist, rule)
	}
	if err := icepeak.Check(); err != nil && b.err == nil {
		b.err = fmt.Errorf(`%w: in its "icepeak" claim, %w`, ErrMalformed, err)
	}
}
