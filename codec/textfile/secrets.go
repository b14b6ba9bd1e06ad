package textfile

import (
	"errors"
	"strings"
	"unicode/utf8"
)

// Secrets returns the lines of what Read returned, without blank ones, comments and the
// white space around them. There must be at least one.
func Secrets(content []byte) (secrets []string, err error) {
	// Files that were joined keep their byte-order marks.
	text := strings.ReplaceAll(string(content), "\ufeff", "")
	switch {
	case strings.ContainsRune(text, utf8.RuneError):
		return nil, errNotText
	case strings.Contains(text, "-----BEGIN"): // each of its lines would be a secret, and the first is known to all
		return nil, errors.New("the file holds a PEM block, not secrets")
	}
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '\n' || r == '\r' }) {
		// A comment must not become a secret that is easy to guess.
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			secrets = append(secrets, line)
		}
	}
	if secrets == nil {
		return nil, errors.New("the file holds no secret")
	}
	return secrets, nil
}
