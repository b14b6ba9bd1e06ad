package settings

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

var (
	errEmpty = errors.New("must not be empty; give it a value, or leave it out")
	errList  = errors.New("takes one value, not a list")
)

// array is the items of a TOML array, each a string. kong's own mappers take this type too.
type array = []any

// scalar takes one value. If the flag has a default it refuses zero, which a gateway.Config would read as that default.
func scalar[T any](parse func(string) (T, error)) kong.MapperFunc {
	return func(ctx *kong.DecodeContext, target reflect.Value) error {
		word, err := nextWord(ctx.Scan)
		if err != nil {
			return err
		}
		value, err := parse(word)
		target.Set(reflect.ValueOf(value))
		if err == nil && target.IsZero() && ctx.Value.Default != "" {
			return errors.New("must be more than 0")
		}
		return err
	}
}

// list adds to its field each time that the flag is given. A word is split at commas, and an item of an array never.
func list[T any](parse func(string) (T, error)) kong.MapperFunc {
	return func(ctx *kong.DecodeContext, target reflect.Value) error {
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
	}
}

// lines is for a repeatable flag whose values may hold commas. Its field gets one value a line.
func lines(ctx *kong.DecodeContext, target reflect.Value) error {
	items, err := nextItems(ctx.Scan, func(word string) []string { return []string{word} })
	if len(items) == 0 {
		return cmp.Or(err, errEmpty)
	}
	all := target.String() + "\n" + strings.Join(items, "\n")
	target.SetString(strings.TrimPrefix(all, "\n"))
	return nil
}

// toggle takes the usual words for on and off. A flag without a value is on.
func toggle(ctx *kong.DecodeContext, target reflect.Value) error {
	if ctx.Scan.Peek().Type != kong.FlagValueToken {
		target.SetBool(true)
		return nil
	}
	word, err := nextWord(ctx.Scan)
	switch strings.ToLower(strings.TrimSpace(word)) {
	case "true", "yes", "on", "1":
		target.SetBool(true)
	case "false", "no", "off", "0":
		target.SetBool(false)
	default:
		return cmp.Or(err, fmt.Errorf("must be true or false, not %q", word))
	}
	return nil
}

// unread is for a flag whose value has no effect, so it may be anything. Its field, a *string, tells whether it was given.
func unread(ctx *kong.DecodeContext, target reflect.Value) error {
	word, err := nextWord(ctx.Scan)
	target.Set(reflect.ValueOf(&word))
	if errors.Is(err, errEmpty) {
		return nil
	}
	return err
}

func refuseSQLite(*kong.DecodeContext, reflect.Value) error {
	return errors.New(`this server reads no SQLite. Run "sqlite3 icepeak.db 'SELECT value FROM icepeak' > icepeak.json", ` +
		`copy icepeak.db.journal (if there is one) to icepeak.json.journal, and start with --data-file icepeak.json`)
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
