package main

import (
	"errors"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/alecthomas/kong"
)

// A flagGroup is the flags on one subject. They are bound to their fields by
// pointer, not by kong's tags, so that they can fill a gateway.Config directly
// and take their defaults from it.
type flagGroup struct {
	title string
	flags []flag
}

// addFlagGroups gives each command its groups, and --config if it has any flag
// that the file can set.
func addFlagGroups(k *kong.Kong) error {
	for _, node := range k.Model.Children {
		if c, ok := commandOf(node).(interface{ flagGroups() []flagGroup }); ok {
			for _, group := range c.flagGroups() {
				for _, f := range group.flags {
					f.Group = &kong.Group{Key: group.title, Title: group.title}
					node.Flags = append(node.Flags, f.Flag)
				}
			}
		}
		if slices.ContainsFunc(node.Flags, func(f *kong.Flag) bool { return sharedWithServe(k.Model, f) }) {
			config := text(new(string), configFlag, "FILE", "Read settings from this TOML file.")
			node.Flags = slices.Insert(node.Flags, 0, config.Flag)
		}
	}
	return nil
}

type flag struct{ *kong.Flag }

// byDefault describes a default that the field's value does not show.
func (f flag) byDefault(description string) flag {
	f.Default = description
	return f
}

// newFlag binds a flag to a field that holds its default, which shown spells.
// kong zeroes the field before parsing, and in a gateway.Config zero stands for
// that same default.
func newFlag[T any](field *T, name, placeholder, shown, help string, decode kong.MapperFunc) flag {
	value := &kong.Value{Name: name, Help: help, Tag: &kong.Tag{Sep: -1}, Target: reflect.ValueOf(field).Elem(), Mapper: decode}
	if !value.Target.IsZero() {
		value.Default = shown
	}
	value.Flag = &kong.Flag{Value: value, PlaceHolder: placeholder}
	return flag{value.Flag}
}

// scalar refuses zero where there is a default, which zero would turn into.
func scalar[T comparable](field *T, name, placeholder, shown, help string, parse func(string) (T, error)) flag {
	return newFlag(field, name, placeholder, shown, help, func(ctx *kong.DecodeContext, target reflect.Value) error {
		word, err := nextWord(ctx.Scan)
		if err != nil {
			return err
		}
		var value, zero T
		switch value, err = parse(word); {
		case err != nil:
			return err
		case value == zero && ctx.Value.Default != "" && word == "":
			return errEmpty
		case value == zero && ctx.Value.Default != "":
			return errors.New("must be more than 0")
		}
		target.Set(reflect.ValueOf(value))
		return nil
	})
}

var errEmpty = errors.New("must not be empty")

func text(field *string, name, placeholder, help string) flag {
	return scalar(field, name, placeholder, *field, help, verbatim)
}

func count(field *int, name, help string) flag {
	return scalar(field, name, "N", strconv.Itoa(*field), help, parseCount)
}

func size(field *int, name, help string) flag {
	return scalar(field, name, "SIZE", formatSize(*field), help, parseSize)
}

func duration(field *time.Duration, name, help string) flag {
	return scalar(field, name, "TIME", formatDuration(*field), help, durationIn(time.Second))
}

func toggle(field *bool, name, help string) flag {
	return newFlag(field, name, "", "on", help, func(ctx *kong.DecodeContext, target reflect.Value) (err error) {
		on := true
		if ctx.Scan.Peek().Type == kong.FlagValueToken {
			on, err = parseBool(ctx.Scan.Pop().String())
		}
		target.SetBool(on)
		return err
	})
}

func texts(field *[]string, name, help string) flag {
	return list(field, name, strings.Join(*field, ","), help, verbatim)
}

// list adds to its field each time that the flag is given.
func list[T any](field *[]T, name, shown, help string, parse func(string) (T, error)) flag {
	return newFlag(field, name, "LIST", shown, help, func(ctx *kong.DecodeContext, target reflect.Value) error {
		word, err := nextWord(ctx.Scan)
		if err != nil || word == "" && ctx.Value.Default == "" {
			return err
		}
		for item := range strings.SplitSeq(word, ",") {
			if item = strings.TrimSpace(item); item == "" {
				return errors.New("must not be empty, or have an empty item")
			}
			value, err := parse(item)
			if err != nil {
				return err
			}
			target.Set(reflect.Append(target, reflect.ValueOf(value)))
		}
		return nil
	})
}

// nextWord takes a flag's value. Unlike kong's own, it quotes nothing in its
// error, and lets a secret start with a hyphen.
func nextWord(scan *kong.Scanner) (string, error) {
	token := scan.Pop()
	if token.IsEOL() || token.Type != kong.FlagValueToken && strings.HasPrefix(token.String(), "--") {
		return "", errors.New("needs a value")
	}
	return token.String(), nil
}
