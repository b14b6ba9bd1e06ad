//go:build soak

package release

import (
	"encoding/json"
	"flag"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "have the release write the files in testdata again")

// The other tests read these files, so run this one alone.
func TestUpdateTheTestData(t *testing.T) {
	if !*update {
		t.Skip("it needs -update")
	}
	release := buildRelease(t)
	s := storeAll(t, release, stop)
	run(t, "tar", "--owner=0", "--group=0", "--numeric-owner", "--sort=name", "-czf", dataArchive, "-C", s.dir, ".")
	run(t, release, "backup", "--data-dir", s.dir, backupFile)
	text, err := json.MarshalIndent(s.answers, "", "  ")
	check(t, err)
	save(t, answersFile, string(text))

	save(t, flagsFile, "# The commands of the release. A line is a command, then the spellings of one flag and its variables.",
		strings.Join(releasedFlags(t), "\n"))
	save(t, metricsFile, "# The type of every metric of the release, and the series that it has from the start.",
		"TYPE go_goroutines gauge", "TYPE process_cpu_seconds_total counter", // one of each of Go's families
		strings.Join(slices.DeleteFunc(scrapeEveryFeature(t, release), unpromised.MatchString), "\n"))
}

// unpromised matches what the manual does not name, or what depends on the machine or the moment.
var unpromised = regexp.MustCompile(`^(TYPE )?(go|process)_|_bucket\{|^signalbox_(build_info|send_path|closes_total|store_request_duration)`)

func save(t *testing.T, name string, lines ...string) {
	check(t, os.WriteFile(name, []byte(strings.Join(lines, "\n")+"\n"), 0o600))
}

// releasedFlags reads the release's reference of flags.
func releasedFlags(t *testing.T) (flags []string) {
	reference := run(t, "git", "show", releaseCommit+":docs/operations/flags.md")
	spelling := regexp.MustCompile("(?:`|, )(--?[a-z][a-z-]*|[A-Z_]+)")
	for _, section := range strings.Split(reference, "\n## signalbox ")[1:] {
		command, _, _ := strings.Cut(section, "\n")
		flags = append(flags, command+" --help")
		for _, cell := range regexp.MustCompile("(?m)^\\| `-[^|]*").FindAllString(section, -1) {
			words := []string{command}
			for _, match := range spelling.FindAllStringSubmatch(cell, -1) {
				words = append(words, match[1])
			}
			flags = append(flags, strings.Join(words, " "))
		}
	}
	return flags
}
