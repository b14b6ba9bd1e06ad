package settings

import (
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// array is the items of a TOML array, each a string. kong's own mappers take this type too.
type array = []any

// Texts is a List of any texts.
func Texts(field *[]string, name, help string) Flag {
	return List(field, name, strings.Join(*field, ","), help, Verbatim)
}

// List adds to its field each time that the flag is given. A word is split at commas, and an item of an array never.
func List[T any](field *[]T, name, shown, help string, parse func(string) (T, error)) Flag {
	return NewFlag(field, name, "LIST", shown, help, func(ctx *kong.DecodeContext, target reflect.Value) error {
		items, err := nextItems(ctx.Scan, splitAtCommas)
		if err != nil {
			return err
		}
		if len(items) == 0 && ctx.Value.Default != "" {
			return errEmpty // a gateway.Config would read it as the default
		}
		for _, item := range items {
			value, err := parse(strings.TrimSpace(item))
			if err != nil {
				return err
			}
			target.Set(reflect.Append(target, reflect.ValueOf(value)))
		}
		return nil
	})
}

// nextItems takes the items of an array as they are, or splits a word.
func nextItems(scan *kong.Scanner, split func(word string) []string) (items []string, err error) {
	if values, ok := scan.Peek().Value.(array); ok {
		scan.Pop()
		for _, value := range values {
			items = append(items, fmt.Sprint(value))
		}
	} else {
		word, err := nextWord(scan)
		if err != nil {
			return nil, err
		}
		items = split(word)
	}
	if slices.ContainsFunc(items, blank) {
		return nil, errors.New("must not have an empty item")
	}
	return items, nil
}

// listItem is an item and its comma. As in a glob, a comma after a backslash or in [ ] belongs to the item.
var listItem = regexp.MustCompile(`(?s)((?:\\.|\[(?:\\.|[^\]\\])*\]|[^,])*),`)

func splitAtCommas(word string) (items []string) {
	for _, match := range listItem.FindAllStringSubmatch(word+",", -1) {
		items = append(items, match[1])
	}
	return items
}
