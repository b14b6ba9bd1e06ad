// Package flagtag reads the struct tags that declare a setting. Its default, its
// bounds, its flag, its variable, its key in the file and its line in the manual all
// come from them.
//
//	flag     the name, without hyphens in front
//	help     the text in --help
//	group    the heading of this flag and of those after it
//	after    the earlier flag that this one follows, if not the one of the field above
//	as       how a value is written, if the field's type does not say; see package settings
//	arg      what --help calls the value
//	hide     "all" or "credentials": what of the value is never printed
//	default  what the zero value stands for
//	shown    describes a default that is not a fixed value
//	min, max the bounds of a number, which otherwise only must not be negative
//	oneof    the choices of a text, separated by commas
//	excess   what a client is told who passes this limit, with %d for the value
//
// The tags of a field that is a struct hold for each setting in it that lacks them.
package flagtag

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// TimeOrOff is the "as" of a time that any negative value turns off.
const TimeOrOff = "time-or-off"

// Setting is a field that has a flag.
type Setting struct {
	Field, Flag, Group string
	Tag                reflect.StructTag
	Value              reflect.Value
}

// Settings returns those in the structs that the arguments point to, in the order of --help.
func Settings(structs ...any) []Setting {
	var all []Setting
	for _, pointer := range structs {
		all = appendSettings(all, reflect.ValueOf(pointer).Elem(), "")
	}
	rank := map[string]int{}
	for i, s := range all {
		rank[s.Flag] = cmp.Or(rank[s.Tag.Get("after")], i+1)
	}
	slices.SortStableFunc(all, func(a, b Setting) int { return rank[a.Flag] - rank[b.Flag] })
	group := ""
	for i := range all {
		group = cmp.Or(all[i].Tag.Get("group"), group)
		all[i].Group = group
	}
	return all
}

// Of returns the setting whose value is field, which must be one in settings.
func Of[T, V any](settings *T, field *V) Setting {
	all := Settings(settings)
	return all[slices.IndexFunc(all, func(s Setting) bool { return s.Value.Addr().Interface() == field })]
}

func appendSettings(all []Setting, parent reflect.Value, inherited reflect.StructTag) []Setting {
	for field, value := range parent.Fields() {
		tag := field.Tag + " " + inherited // of two equal keys, Get takes the first
		if flag := tag.Get("flag"); flag != "" {
			all = append(all, Setting{Field: field.Name, Flag: flag, Tag: tag, Value: value})
		} else if value.Kind() == reflect.Struct {
			all = appendSettings(all, value, tag)
		}
	}
	return all
}

// SetDefaults gives each setting that is zero or empty its default.
func SetDefaults[T any](settings *T) {
	for _, s := range Settings(settings) {
		text := s.Tag.Get("default")
		switch {
		case text == "":
		case s.Value.Kind() == reflect.Slice && s.Value.Len() == 0:
			s.Value.Set(reflect.ValueOf(strings.Split(text, ",")))
		case !s.Value.IsZero():
		case s.Value.CanInt():
			s.Value.SetInt(s.number(text))
		default:
			s.Value.SetString(text)
		}
	}
}

// Check returns an error, which names the flag, for the first setting that is outside its bounds.
func Check[T any](settings *T) error {
	for _, s := range Settings(settings) {
		if err := s.Check("--" + s.Flag); err != nil {
			return err
		}
	}
	return nil
}

// Check returns an error, which calls the setting name, if it is outside its bounds. A nil pointer is within them.
func (s Setting) Check(name string) error {
	if choices := s.Tag.Get("oneof"); choices != "" {
		return OneOf(name, s.Value.String(), strings.Split(choices, ",")...)
	}
	s.Value = reflect.Indirect(s.Value)
	if !s.Value.CanInt() || s.Tag.Get("as") == TimeOrOff {
		return nil
	}
	least, most := s.Tag.Get("min"), s.Tag.Get("max")
	low := least != "" && s.Value.Int() < s.number(least)
	high := most != "" && s.Value.Int() > s.number(most)
	switch {
	case (low || high) && least != "" && most != "":
		return fmt.Errorf("%s must be from %s to %s, not %v", name, least, most, s.Value)
	case low:
		return fmt.Errorf("%s must be at least %s", name, least)
	case high:
		return fmt.Errorf("%s must be at most %d", name, s.number(most))
	case s.Value.Int() < 0:
		return fmt.Errorf("%s must not be negative, and is %v", name, s.Value)
	}
	return nil
}

// number reads a time, a count or a size from a tag. A bad one is a fault of the program, which any test finds.
func (s Setting) number(text string) int64 {
	d, err := time.ParseDuration(text)
	if err == nil {
		return int64(d)
	}
	n, err := humanize.ParseBytes(text)
	if err != nil {
		panic(fmt.Sprintf("the tag of --%s: %v", s.Flag, err))
	}
	return int64(n)
}

// OneOf returns an error about what, unless value is among choices.
func OneOf(what, value string, choices ...string) error {
	if slices.Contains(choices, value) {
		return nil
	}
	return fmt.Errorf("%s must be one of %s, not %q", what, strings.Join(choices, ", "), value)
}

// Blame puts the flags that caused err, or other words, before it. It returns nil for nil.
func Blame(flags string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", flags, err)
}
