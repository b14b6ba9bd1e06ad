// Package settings reads the settings of a command from its flags, from
// variables and from a TOML file, in that order of precedence.
package settings

import (
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

const (
	configFlag = "config"
	// checkFlag is for the command line alone: as a variable or a key it would keep a gateway from ever serving.
	checkFlag = "check"

	variablePrefix = "SIGNALBOX_"
)

// icepeakVariables is Icepeak's variable for some flags. It is read if Signalbox's own variable is not set.
var icepeakVariables = map[string]string{"port": "ICEPEAK_PORT", "jwt-secret": "JWT_SECRET"}

// A Setting is a flag's value from outside the command line.
type Setting struct {
	value any    // a string or an array, as kong takes them
	place string // a variable, or FILE:LINE and the key
}

// PlacedError is a fault in a variable or in the configuration file.
type PlacedError struct {
	place string
	err   error
}

func (e *PlacedError) Error() string { return e.place + ": " + e.err.Error() }

// check parses a setting for f, and leaves f as it is.
func (s Setting) check(f *kong.Flag) error { return s.decode(f, reflect.New(f.Target.Type()).Elem()) }

// decode parses a setting for f into target.
func (s Setting) decode(f *kong.Flag, target reflect.Value) error {
	scan := kong.Scan().PushTyped(s.value, kong.FlagValueToken)
	if err := f.Mapper.Decode(&kong.DecodeContext{Value: f.Value, Scan: scan}, target); err != nil {
		return &PlacedError{s.place, err}
	}
	return nil
}

// Resolver is the kong.Resolver for flags that the command line leaves out: it
// looks at their variables, and then at the configuration file.
type Resolver struct {
	env    map[string]string
	file   File              // zero until read
	places map[string]string // of the settings in use, by flag
}

// NewResolver returns a resolver for variables in the form of os.Environ.
func NewResolver(environ []string) *Resolver {
	s := &Resolver{env: map[string]string{}, places: map[string]string{}}
	for _, entry := range environ {
		name, word, _ := strings.Cut(entry, "=")
		s.env[name] = word
	}
	return s
}

// Resolve implements kong.Resolver.
func (s *Resolver) Resolve(ctx *kong.Context, parent *kong.Path, f *kong.Flag) (any, error) {
	if parent.Command == nil {
		return nil, nil // --help
	}
	if err := s.readFile(ctx, parent.Command); err != nil {
		return nil, err
	}
	found, ok := s.fromVariables(Variables(ctx.Model, parent.Command, f))
	if !ok && sharedWithServe(ctx.Model, parent.Command, f) {
		found, ok = s.file.flags[f.Name]
	}
	if !ok {
		return nil, nil
	}
	s.places[f.Name] = found.place
	return found.value, found.check(f)
}

func (s *Resolver) fromVariables(names []string) (Setting, bool) {
	for _, name := range names {
		word := s.env[name]
		if word != "" && !serviceLink(name, word) {
			return Setting{word, name}, true
		}
	}
	return Setting{}, false
}

// EmptyVariables returns, by flag, the variable that is set but empty for each flag of the parsed command that no
// source has set.
func (s *Resolver) EmptyVariables(parsed *kong.Context) map[string]string {
	empty := map[string]string{}
	for _, f := range parsed.Selected().Flags {
		if slices.ContainsFunc(parsed.Path, func(p *kong.Path) bool { return p.Flag == f }) {
			continue
		}
		for _, name := range slices.Backward(Variables(parsed.Model, parsed.Selected(), f)) {
			if word, set := s.env[name]; set && word == "" {
				empty[f.Name] = name
			}
		}
	}
	return empty
}

func (s *Resolver) readFile(ctx *kong.Context, command *kong.Node) (err error) {
	f := flagNamed(command, configFlag)
	if f == nil || s.file.flags != nil {
		return nil
	}
	path := ctx.FlagValue(f).(string)
	if !f.Set {
		found, _ := s.fromVariables(Variables(ctx.Model, command, f))
		path, _ = found.value.(string)
	}
	if path != "" {
		s.file, err = readConfig(path, ServeNode(ctx.Model))
	}
	return err
}

var flagMention = regexp.MustCompile(`--[a-z-]+`)

// Locate adds where the flags that an error names were set, as package gateway
// calls every setting by its flag.
func (s *Resolver) Locate(err error) error {
	var places []string
	for _, mention := range flagMention.FindAllString(err.Error(), -1) {
		if place, ok := s.places[mention[2:]]; ok && !slices.Contains(places, place) {
			places = append(places, place)
		}
	}
	if len(places) == 0 {
		return err
	}
	return fmt.Errorf("%w (set by %s)", err, strings.Join(places, " and "))
}

// Variables returns the names that set a command's flag; the first wins. A
// tool's own flags carry its name, so that a server's environment cannot be
// mistaken for them.
func Variables(app *kong.Application, command *kong.Node, f *kong.Flag) []string {
	spell := func(name string) string { return variablePrefix + strings.ToUpper(strings.ReplaceAll(name, "-", "_")) }
	if f.Name == checkFlag {
		return nil
	}
	if !sharedWithServe(app, command, f) {
		return []string{spell(command.Name + "-" + f.Name)}
	}
	if icepeaks, ok := icepeakVariables[f.Name]; ok {
		return []string{spell(f.Name), icepeaks}
	}
	return []string{spell(f.Name)}
}

// sharedWithServe reports whether serve has a flag of f's name and type. bench shares none: the gateway that it
// measures must not take the settings of a deployment.
func sharedWithServe(app *kong.Application, command *kong.Node, f *kong.Flag) bool {
	same := flagNamed(ServeNode(app), f.Name)
	return command.Name != "bench" && same != nil && same.Target.Type() == f.Target.Type()
}

// ServeNode returns the serve command, whose flags the other commands may share.
func ServeNode(app *kong.Application) *kong.Node { return app.Children[0] }

func flagNamed(command *kong.Node, name string) *kong.Flag {
	if i := slices.IndexFunc(command.Flags, func(f *kong.Flag) bool { return f.Name == name }); i >= 0 {
		return command.Flags[i]
	}
	return nil
}
