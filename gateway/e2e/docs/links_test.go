package docs

import (
	"errors"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/manual"
)

var (
	// link matches [text](TARGET), <TARGET> with a scheme, and [label]: TARGET.
	link       = regexp.MustCompile(`(?m)\]\(([^)]*)\)|<(\w+://[^>]*)>|^\[[^\]]+\]: (.*)`)
	heading    = regexp.MustCompile(`(?m)^#+ (.*)`)
	notInSlugs = regexp.MustCompile(`[^\w -]`)
	publicHost = regexp.MustCompile(`^([a-z0-9-]+\.)+[a-z]{2,}$`)
	sampleHost = regexp.MustCompile(`(^|\.)(example(\.(com|net|org))?|test|invalid|localhost)$`)
)

func anchors(page manual.Page) (slugs []string) {
	for _, match := range heading.FindAllStringSubmatch(page.Prose, -1) {
		slugs = append(slugs, strings.ReplaceAll(notInSlugs.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-"))
	}
	return slugs
}

// checkURL judges a link to another site by its form, since tests send nothing beyond loopback.
func checkURL(text string) error {
	u, err := url.Parse(text)
	switch {
	case err != nil:
		return err
	case u.String() != text || u.User != nil || strings.Contains(u.Path, "//") || strings.TrimRight(text, ".,;:") != text:
		return errors.New("it has a stray character")
	case u.Scheme == "http" && u.Hostname() == "127.0.0.1": // the reader's own gateway
		return nil
	case u.Scheme != "https":
		return errors.New("it does not start with https://")
	case !publicHost.MatchString(u.Host) || sampleHost.MatchString(u.Host):
		return errors.New("its host is not a public one")
	}
	return nil
}

func TestAMalformedURLIsFound(t *testing.T) {
	for _, text := range []string{
		"http://nats.io", "htps://nats.io", "https://nats", "https://nats.io/a b", "https://nats.io/a.", "https:///nats.io",
		"https://https://nats.io", "https://app.example.com/", "https://me@nats.io",
	} {
		if checkURL(text) == nil {
			t.Errorf("%s passes", text)
		}
	}
}

func TestEveryLinkHasATargetAndEveryPageALink(t *testing.T) {
	all, linked := pages(t), map[string]bool{"README.md": true}
	for path, page := range all {
		for _, match := range link.FindAllStringSubmatch(inlineCode.ReplaceAllString(page.Prose, ""), -1) {
			text := strings.Join(match[1:], "")
			if strings.Contains(text, "://") {
				if err := checkURL(text); err != nil {
					t.Errorf("%s links to %s: %v", path, text, err)
				}
				continue
			}
			target := path
			file, anchor, _ := strings.Cut(text, "#")
			if file != "" {
				target = filepath.Join(filepath.Dir(path), file)
				linked[target], linked[target+"/README.md"] = true, true
			}
			if text == "" || !exists(target) {
				t.Errorf("%s links to %q, which does not exist", path, text)
			} else if anchor != "" && !slices.Contains(anchors(all[target]), anchor) {
				t.Errorf("%s links to %s, which is no heading", path, text)
			}
		}
	}
	for path := range all {
		if !linked[path] {
			t.Errorf("no page links to %s", path)
		}
	}
}

// exists takes a path from the top of the repository.
func exists(path string) bool {
	_, err := os.Stat(filepath.Join(manual.Root(), path))
	return err == nil
}
