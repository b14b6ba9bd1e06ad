package settings

import (
	"reflect"
	"strings"

	"github.com/alecthomas/kong"
)

// Lines is a repeatable flag whose values may hold commas. Its field gets one value a line.
func Lines(field *string, name, placeholder, help string) Flag {
	return NewFlag(field, name, placeholder, *field, help, func(ctx *kong.DecodeContext, target reflect.Value) error {
		items, err := nextItems(ctx.Scan, func(word string) []string { return []string{word} })
		if err != nil {
			return err
		}
		if len(items) == 0 {
			return errEmpty
		}
		all := target.String() + "\n" + strings.Join(items, "\n")
		target.SetString(strings.TrimPrefix(all, "\n"))
		return nil
	})
}
