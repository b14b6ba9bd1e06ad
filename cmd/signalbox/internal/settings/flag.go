package settings

import (
	"errors"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/alecthomas/kong"
)

// A Group is the flags on one subject. They are bound to their fields by
// pointer, not by kong's tags, so that they can fill a gateway.Config directly
// and take their defaults from it.
type Group struct {
	Title string
	Flags []Flag
}

// AddFlagGroups gives each command its groups, and --config if it has any flag
// that the file can set.
func AddFlagGroups(k *kong.Kong) error {
	for _, node := range k.Model.Children {
		for _, tagged := range node.Flags {
			if !tagged.IsBool() {
				tagged.Mapper = refusingBlanks(tagged.Mapper)
			}
		}
		if c, ok := reflect.TypeAssert[interface{ FlagGroups() []Group }](node.Target.Addr()); ok {
			for _, group := range c.FlagGroups() {
				for _, f := range group.Flags {
					f.Group = &kong.Group{Key: group.Title, Title: group.Title}
					node.Flags = append(node.Flags, f.Flag)
				}
			}
		}
		if slices.ContainsFunc(node.Flags, func(f *kong.Flag) bool { return sharedWithServe(k.Model, f) }) {
			config := Text(new(string), configFlag, "FILE", "Read settings from this TOML file.")
			node.Flags = slices.Insert(node.Flags, 0, config.Flag)
		}
	}
	return nil
}

// refusingBlanks gives a flag that kong made from a tag the rule of nextWord.
func refusingBlanks(mapper kong.Mapper) kong.MapperFunc {
	return func(ctx *kong.DecodeContext, target reflect.Value) error {
		if word, ok := ctx.Scan.Peek().Value.(string); ok && blank(word) {
			return errEmpty
		}
		return mapper.Decode(ctx, target)
	}
}

// Flag is one flag of a Group.
type Flag struct{ *kong.Flag }

// ByDefault describes a default that the field's value does not show.
func (f Flag) ByDefault(description string) Flag {
	f.Default = description
	return f
}

// NewFlag binds a flag to a field that holds its default. shown is that default as --help prints it.
// kong zeroes the field before parsing, and in a gateway.Config zero stands for
// that same default.
func NewFlag[T any](field *T, name, placeholder, shown, help string, decode kong.MapperFunc) Flag {
	value := &kong.Value{Name: name, Help: help, Tag: &kong.Tag{Sep: -1}, Target: reflect.ValueOf(field).Elem(), Mapper: decode}
	if !value.Target.IsZero() {
		value.Default = shown
	}
	value.Flag = &kong.Flag{Value: value, PlaceHolder: placeholder}
	return Flag{value.Flag}
}

// Scalar is a flag with one value. If it has a default it refuses zero, which a gateway.Config would read as that
// default.
func Scalar[T comparable](field *T, name, placeholder, shown, help string, parse func(string) (T, error)) Flag {
	return NewFlag(field, name, placeholder, shown, help, func(ctx *kong.DecodeContext, target reflect.Value) error {
		word, err := nextWord(ctx.Scan)
		if err != nil {
			return err
		}
		value, err := parse(word)
		if err != nil {
			return err
		}
		var zero T
		if value == zero && ctx.Value.Default != "" {
			return errors.New("must be more than 0")
		}
		target.Set(reflect.ValueOf(value))
		return nil
	})
}

// Text is a flag that takes any text that is not blank.
func Text(field *string, name, placeholder, help string) Flag {
	return Scalar(field, name, placeholder, *field, help, Verbatim)
}

// Count is a flag that takes a whole number.
func Count(field *int, name, help string) Flag {
	return Scalar(field, name, "N", strconv.Itoa(*field), help, ParseCount)
}

// Size is a flag that takes a number of bytes, with or without a unit.
func Size(field *int, name, help string) Flag {
	return Scalar(field, name, "SIZE", FormatSize(*field), help, ParseSize)
}

// Capacity is a Size past which data is dropped or refused. A small one needs a unit.
func Capacity(field *int, name, help string) Flag {
	return Scalar(field, name, "SIZE", FormatSize(*field), help, parseCapacity)
}

// Duration is a flag that takes a time. A bare number is seconds.
func Duration(field *time.Duration, name, help string) Flag {
	return Scalar(field, name, "TIME", FormatDuration(*field), help, DurationIn(time.Second))
}

// Retention is a Duration after which data is deleted. It needs a unit.
func Retention(field *time.Duration, name, help string) Flag {
	return Scalar(field, name, "TIME", FormatDuration(*field), help, NeedingUnit(DurationIn(time.Second)))
}

// OptionalDuration is a Duration that 0 turns off, which a gateway.Config writes as a negative time.
func OptionalDuration(field *time.Duration, name, help string) Flag {
	return Scalar(field, name, "TIME", FormatDuration(*field), help, DurationOr(-1, time.Second))
}

// Toggle is a flag that is on or off.
func Toggle(field *bool, name, help string) Flag {
	return NewFlag(field, name, "", "on", help, func(ctx *kong.DecodeContext, target reflect.Value) error {
		on, err := nextBool(ctx.Scan)
		target.SetBool(on)
		return err
	})
}

// Unread is a flag whose value has no effect, so it may be anything. The field tells whether it was given.
func Unread(given **string, name, placeholder, help string) Flag {
	return NewFlag(given, name, placeholder, "", help, func(ctx *kong.DecodeContext, target reflect.Value) error {
		word, err := nextWord(ctx.Scan)
		target.Set(reflect.ValueOf(&word))
		if errors.Is(err, errEmpty) {
			return nil
		}
		return err
	})
}

func nextBool(scan *kong.Scanner) (bool, error) {
	if scan.Peek().Type != kong.FlagValueToken {
		return true, nil
	}
	word, err := nextWord(scan)
	if err != nil {
		return false, err
	}
	return ParseBool(word)
}

var (
	errEmpty = errors.New("must not be empty; give it a value, or leave it out")
	errList  = errors.New("takes one value, not a list")
)

func blank(word string) bool { return strings.TrimSpace(word) == "" }

// nextWord takes a flag's value. Unlike kong's own, it quotes nothing in its error, and lets a secret start with a
// hyphen. It refuses a blank value, which is what an unset shell variable leaves.
func nextWord(scan *kong.Scanner) (string, error) {
	token := scan.Pop()
	if _, ok := token.Value.(array); ok {
		return "", errList
	}
	if token.IsEOL() || token.Type != kong.FlagValueToken && strings.HasPrefix(token.String(), "--") {
		return "", errors.New("needs a value")
	}
	if blank(token.String()) {
		return "", errEmpty
	}
	return token.String(), nil
}
