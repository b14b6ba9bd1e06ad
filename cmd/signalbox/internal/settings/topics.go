package settings

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

const (
	topicKey = "topic"
	matchKey = "match"
)

// topicTable is one [[topic]] of the file.
type topicTable struct {
	rule   gateway.TopicRule
	place  string            // FILE:LINE
	places map[string]string // of its keys
}

// set reads one key with the parser of the flag that has its name.
func (t *topicTable) set(place, key string, value *unstable.Node, serve *kong.Node) error {
	s, err := t.settingOf(key, serve)
	if err != nil {
		return &PlacedError{place, err}
	}
	found := Setting{place: place + ": " + key}
	if earlier, ok := t.places[s.Flag]; ok {
		return &PlacedError{found.place, fmt.Errorf("is already set by %s", earlier)}
	}
	t.places[s.Flag] = found.place

	optional := s.Value.Kind() == reflect.Pointer
	if optional {
		s.Value.Set(reflect.New(s.Value.Type().Elem()))
		s.Value = s.Value.Elem()
	}
	found.value, err = wordOf(value, s.Value.Type())
	if err != nil {
		return &PlacedError{found.place, err}
	}
	if err := found.decode(newFlag(s), s.Value); err != nil {
		return err
	}
	switch {
	case s.Flag == matchKey:
		err = glob.Check(t.rule.Match)
	case !optional && s.Value.IsZero(): // a rule would read it as not set
		err = errors.New("must be more than 0")
	default:
		err = s.Check("the value")
	}
	if err != nil {
		return &PlacedError{found.place, err}
	}
	return nil
}

func (t *topicTable) settingOf(key string, serve *kong.Node) (flagtag.Setting, error) {
	name := strings.ReplaceAll(key, "_", "-")
	var names []string
	for _, s := range flagtag.Settings(&t.rule) {
		if s.Flag == name {
			return s, nil
		}
		names = append(names, s.Flag)
	}
	advice := "the keys are " + strings.Join(names, ", ")
	if flagNamed(serve, name) != nil {
		advice = "it is for the whole gateway, so move it above the first [[topic]]"
	} else if meant, ok := nearest(name, names); ok {
		advice = fmt.Sprintf("did you mean %q?", meant)
	}
	return flagtag.Setting{}, fmt.Errorf("unknown key %q in [[topic]]; %s", key, advice)
}

// Topics returns the rules in the file.
func (s *Resolver) Topics() (rules []gateway.TopicRule) {
	for _, t := range s.file.topics {
		rules = append(rules, t.rule)
	}
	return rules
}

// String spells the keys that are set.
func (t *topicTable) String() string {
	var keys []string
	for _, s := range flagtag.Settings(&t.rule) {
		if !s.Value.IsZero() {
			s.Value = reflect.Indirect(s.Value)
			keys = append(keys, s.Flag+"="+spell(newFlag(s), s.Value))
		}
	}
	return strings.Join(keys, " ")
}

// Changed returns the flags whose values differ between two readings of one command's settings.
func Changed(before, after []flagtag.Setting) (flags []string) {
	for i, s := range before {
		if !reflect.DeepEqual(s.Value.Interface(), after[i].Value.Interface()) {
			flags = append(flags, "--"+s.Flag)
		}
	}
	slices.Sort(flags)
	return flags
}
