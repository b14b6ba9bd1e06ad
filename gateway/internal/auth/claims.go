package auth

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/claim"
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// Claims are read member by member, because a decoder into structs matches
// names in any case, and cannot say which claim is at fault.

// MaxSubjectBytes bounds a "sub", so that any user can be revoked.
const MaxSubjectBytes = 1024

const (
	grantsClaim = "signalbox"
	// subjectPlaceholder stands for the token's subject in a glob that every token gets.
	subjectPlaceholder = "{sub}"
)

// object is a JSON object of claims. A null member counts as absent.
type object jsonscan.Members

func (o object) get(name string) []byte {
	if value := jsonscan.Members(o).Get(name); string(value) != "null" {
		return value
	}
	return nil
}

// parseObject reads the claim called name. An absent one is empty.
func parseObject(name string, value []byte) (object, error) {
	if value == nil {
		return nil, nil
	}
	members, err := jsonscan.Object(nil, value)
	if err != nil {
		return nil, malformed(name, "an object")
	}
	return object(members), nil
}

func parseTexts(name string, value []byte) ([]string, error) {
	if value == nil {
		return nil, nil
	}
	texts, ok := jsonscan.Texts(value)
	if !ok {
		return nil, malformed(name, "an array of strings")
	}
	return texts, nil
}

// Subject reads a "sub", which is a string or a whole number.
func Subject(value []byte) (subject string, ok bool) {
	if text, ok := jsonscan.Text(value); ok {
		return string(text), true
	}
	digits := bytes.TrimPrefix(value, []byte("-"))
	return string(value), len(digits) > 0 && len(bytes.Trim(digits, "0123456789")) == 0
}

// grant returns what claims grant, with the topics under the claim called grants. It refers to none of their bytes.
func (r *Rules) grant(claims object, grants string, now time.Time) (*Grant, error) {
	g := new(Grant)
	if err := r.readTimes(g, claims, now); err != nil {
		return nil, err
	}
	var subject string
	data := make([]byte, 0, 512)
	if value := claims.get("sub"); value != nil {
		var ok bool
		subject, ok = Subject(value)
		if !ok || len(subject) > MaxSubjectBytes {
			return nil, malformed("sub", fmt.Sprintf("a string or a whole number, of at most %d bytes", MaxSubjectBytes))
		}
		data = appendEntry(data, kindSubject, subject)
	}

	topics, err := parseObject(grants, claims.get(grants))
	if err != nil {
		return nil, err
	}
	// Some providers allow only one custom claim. So "icepeak" and "info" may also stand inside the --jwt-claim one.
	lookUp := func(name string) []byte {
		if value := topics.get(name); value != nil && grants != grantsClaim {
			return value
		}
		return claims.get(name)
	}
	data, err = r.appendTopics(data, grants, topics, subject)
	if err != nil {
		return nil, err
	}
	data, err = appendPaths(data, lookUp("icepeak"))
	if err != nil {
		return nil, err
	}
	if info := new(bytes.Buffer); json.Compact(info, lookUp("info")) == nil {
		data = appendEntry(data, kindInfo, info.Bytes())
	}
	if value := claims.get("channel"); value != nil {
		channel, ok := jsonscan.Text(value)
		if !ok {
			return nil, malformed("channel", "a string")
		}
		data = appendEntry(data, kindChannel, channel)
	}
	g.entries = entries(data)
	return g, nil
}

func (r *Rules) appendTopics(dst []byte, name string, topics object, subject string) ([]byte, error) {
	switch string(topics.get("admin")) {
	case "true":
		dst = appendEntry(dst, kindAdmin, "")
	case "false", "":
	default:
		return nil, malformed(name+".admin", "true or false")
	}
	subscribe, badSubscribe := globs(name+".subscribe", topics.get("subscribe"), r.Subscribe, subject)
	publish, badPublish := globs(name+".publish", topics.get("publish"), r.Publish, subject)
	if err := cmp.Or(badSubscribe, badPublish); err != nil {
		return nil, err
	}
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
			dst = appendEntry(dst, k, text)
			delete(kinds, text)
		}
	}
	return dst, nil
}

// globs returns the globs in a claim, and then the common ones with {sub} filled in.
func globs(name string, value []byte, common []string, subject string) ([]string, error) {
	all, err := parseTexts(name, value)
	for i, text := range all {
		if glob.Check(text) != nil {
			// Room names are secrets, so the pattern is named by its place.
			return nil, malformed(fmt.Sprintf("%s[%d]", name, i), "a valid pattern")
		}
	}
	for _, text := range common {
		if subject != "" || !strings.Contains(text, subjectPlaceholder) {
			all = append(all, strings.ReplaceAll(text, subjectPlaceholder, glob.Quote(subject)))
		}
	}
	return all, err
}

var modeKinds = map[claim.Mode]kind{claim.Read: kindRead, claim.Write: kindWrite}

func appendPaths(dst, value []byte) ([]byte, error) {
	if value == nil {
		return dst, nil
	}
	icepeak, err := parseIcepeak(value)
	if err != nil {
		return nil, err
	}
	if err := icepeak.Check(); err != nil {
		return nil, fmt.Errorf(`%w: in its "icepeak" claim, %w`, ErrMalformed, err)
	}
	for _, rule := range icepeak.Whitelist {
		var k kind
		for _, mode := range rule.Modes {
			k |= modeKinds[mode]
		}
		var prefix []byte
		for _, key := range rule.Prefix {
			prefix = appendEntry(prefix, 0, key)
		}
		dst = appendEntry(dst, k, prefix)
	}
	return dst, nil
}

func parseIcepeak(value []byte) (*claim.Icepeak, error) {
	members, err := parseObject("icepeak", value)
	if err != nil {
		return nil, err
	}
	version, _ := jsonscan.Uint(members.get("version"))
	icepeak := &claim.Icepeak{Version: int(version)}
	var rules [][]byte
	if whitelist := members.get("whitelist"); whitelist != nil {
		rules, err = jsonscan.Array(nil, whitelist)
		if err != nil {
			return nil, malformed("icepeak.whitelist", "an array")
		}
	}
	for i, value := range rules {
		name := fmt.Sprintf("icepeak.whitelist[%d]", i)
		members, badRule := parseObject(name, value)
		prefix, badPrefix := parseTexts(name+".prefix", members.get("prefix"))
		modes, badModes := parseTexts(name+".modes", members.get("modes"))
		if err := cmp.Or(badRule, badPrefix, badModes); err != nil {
			return nil, err
		}
		rule := claim.Rule{Prefix: prefix}
		for _, mode := range modes {
			rule.Modes = append(rule.Modes, claim.Mode(mode))
		}
		icepeak.Whitelist = append(icepeak.Whitelist, rule)
	}
	return icepeak, nil
}
