package settings

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/alecthomas/kong"
)

// Unknown is a variable that looks like a setting and is none.
type Unknown struct {
	Name    string
	Nearest string // the variable that was probably meant
}

// Unknown returns the SIGNALBOX_ variables that no command of app reads.
func (s *Resolver) Unknown(app *kong.Application) (unknown []Unknown) {
	var known []string
	for _, command := range app.Children {
		for _, f := range command.Flags {
			known = append(known, Variables(app, command, f)...)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(s.env)) {
		upper := strings.ToUpper(name)
		if !strings.HasPrefix(upper, variablePrefix) || slices.Contains(known, name) || serviceLink(name, s.env[name]) {
			continue
		}
		nearest := slices.MinFunc(known, func(a, b string) int { return distance(upper, a) - distance(upper, b) })
		unknown = append(unknown, Unknown{name, nearest})
	}
	return unknown
}

// Validate implements kong.Resolver. It refuses a misspelt variable, whose setting would be lost. Other unknown names
// may belong to a program that shares the environment.
func (s *Resolver) Validate(app *kong.Application) error {
	for _, u := range s.Unknown(app) {
		if s.env[u.Name] != "" && u.misspelt() {
			return &PlacedError{u.Name, fmt.Errorf("unknown variable; rename it to %s, or unset it", u.Nearest)}
		}
	}
	return nil
}

// misspelt gives more room to a name of several words, which is seldom so close by chance.
func (u Unknown) misspelt() bool {
	name := strings.ToUpper(u.Name)
	if strings.Contains(strings.TrimPrefix(name, variablePrefix), "_") {
		return distance(name, u.Nearest) <= 2
	}
	return levenshtein.ComputeDistance(name, u.Nearest) <= 1
}

// distance is Levenshtein's, except that a name which only lacks whole words is one edit away for each of them.
func distance(name, known string) int {
	words, knownWords := strings.Split(name, "_"), strings.Split(known, "_")
	if slices.ContainsFunc(words, func(word string) bool { return !slices.Contains(knownWords, word) }) {
		return levenshtein.ComputeDistance(name, known)
	}
	return max(len(knownWords)-len(words), 1)
}

var (
	linkName    = regexp.MustCompile(`_SERVICE_(HOST|PORT(_\w+)?)$|_PORT_\d+_(TCP|UDP|SCTP)(_(PROTO|PORT|ADDR))?$`)
	linkAddress = regexp.MustCompile(`^(tcp|udp|sctp)://`)
)

// serviceLink recognises the variables that Kubernetes sets in every pod for each service, such as
// NAME_SERVICE_HOST and NAME_PORT=tcp://... for a service called NAME.
func serviceLink(name, word string) bool {
	return linkName.MatchString(name) || strings.HasSuffix(name, "_PORT") && linkAddress.MatchString(word)
}
