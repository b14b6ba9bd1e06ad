package textfile

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"
)

// MinSecretBytes is the size of HS256's hash. A shorter secret can be guessed offline from any token.
const MinSecretBytes = 32

// notSecrets are lines of other formats, which nobody signs with and others may guess.
// A random secret can hold = or :, so what stands before one must plainly be a name.
var notSecrets = []struct {
	form *regexp.Regexp
	what string
}{
	{regexp.MustCompile(`^(export |set |\$env:)?([A-Z][A-Z0-9_]+|[a-z_]{3,}|[\w.-]*(?i:secret|key|token|jwt|password)[\w.-]*)\s*(=[^=]|: )`), "is a setting of the form NAME=value"},
	{regexp.MustCompile(`^(export )?([A-Z_]{1,30}|[a-z_]{1,30})=$`), "is a setting without a value"},
	{regexp.MustCompile(`^(".*"|'.*'|“.*”|‘.*’),?$`), "is in quotes"},
	{regexp.MustCompile(`^([{[]|\{\s*".*|\[\s*".*|".*":.*)$`), "is JSON"},
	{regexp.MustCompile(`^[-=_*~.+/ ]+$`), "is a separator"},
	{regexp.MustCompile(`^(//|;|--) `), "is a comment that does not start with #"},
}

// Secrets returns the lines of what Read returned, without blank ones, comments and the
// white space around them. There must be at least one. Its errors quote no line.
func Secrets(content []byte) (secrets []string, err error) {
	text := plainLines(string(content))
	switch {
	case strings.ContainsRune(text, utf8.RuneError):
		return nil, errNotText
	case strings.Contains(text, "-----BEGIN"): // each of its lines would be a secret, and the first is known to all
		return nil, errors.New("the file holds a PEM block, not secrets")
	}
	shortLine := 0
	for i, line := range strings.Split(text, "\n") {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		for _, other := range notSecrets {
			if other.form.MatchString(line) {
				return nil, fmt.Errorf("line %d %s; write the secret alone on its line", i+1, other.what)
			}
		}
		if len(line) < MinSecretBytes && shortLine == 0 {
			shortLine = i + 1
		}
		secrets = append(secrets, line)
	}
	switch {
	case secrets == nil:
		return nil, errors.New("the file holds no secret")
	case len(secrets) > 1 && shortLine > 0:
		return nil, fmt.Errorf("every line is a secret, and line %d has under %d bytes; "+
			"join a wrapped secret into one line, and give a short old one in --jwt-previous-secret", shortLine, MinSecretBytes)
	}
	return secrets, nil
}
