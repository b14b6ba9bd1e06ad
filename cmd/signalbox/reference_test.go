package main

import (
	stdflag "flag"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
)

var update = stdflag.Bool("update", false, "write docs/operations/flags.md")

func TestTheFlagReferenceIsCurrent(t *testing.T) {
	const path = "../../docs/operations/flags.md"
	want := flagReference(newParser(environment{}.resolver(), io.Discard).Model)
	if *update {
		if err := os.WriteFile(path, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Errorf("docs/operations/flags.md is out of date; run make flags (%v)", err)
	}
}

func flagReference(app *kong.Application) string {
	var page strings.Builder
	page.WriteString("<!-- Written by `make flags`. Change the tags of gateway.Config or of a command, not this page. -->\n\n# Flags\n\n" +
		"[Configuration](configuration.md) explains variables, the file, and how to write a `LIST`, `SIZE` or `TIME`.\n")
	plain := strings.NewReplacer("|", `\|`, "*", `\*`, "<", `\<`, "[", `\[`).Replace
	for _, command := range app.Children {
		fmt.Fprintf(&page, "\n## signalbox %s\n\n%s\n", command.Name, command.Help)
		for _, arg := range command.Positional {
			fmt.Fprintf(&page, "\n`%s`: %s\n", arg.Summary(), plain(arg.Help))
		}
		for i, f := range command.Flags {
			if newGroup := f.Group != nil && (i == 0 || command.Flags[i-1].Group == nil || command.Flags[i-1].Group.Key != f.Group.Key); newGroup || i == 0 {
				if newGroup {
					fmt.Fprintf(&page, "\n### %s\n", f.Group.Title)
				}
				page.WriteString("\n| Flag and variable | Default | Meaning |\n|---|---|---|\n")
			}
			names := append([]string{f.String()}, settings.Variables(app, command, f)...)
			fmt.Fprintf(&page, "| `%s` | %s | %s |\n", strings.Join(names, "`<br>`"), strings.ReplaceAll(f.Default, ",", ", "), plain(f.Help))
		}
	}
	return page.String()
}
