package login

import (
	"context"
	"encoding/base64"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// run runs the built command with only those variables, and returns its status and all that it printed.
func run(t *testing.T, env []string, args ...string) (status int, output string) {
	t.Helper()
	binary := gt.Binary(t)
	ctx, cancel := context.WithTimeout(t.Context(), gt.Patience)
	defer cancel()
	command := exec.CommandContext(ctx, binary, args...)
	command.Env = append([]string{}, env...)
	printed, err := command.CombinedOutput()
	if command.ProcessState == nil {
		t.Fatal(err)
	}
	return command.ProcessState.ExitCode(), string(printed)
}

// expectSettings checks that serve refuses the settings with an error that holds cause, or accepts them if that is "".
func expectSettings(t *testing.T, cause string, env []string, flags ...string) {
	t.Helper()
	want := 0
	if cause != "" {
		want = 2
	}
	if status, output := run(t, env, append([]string{"serve", "--check"}, flags...)...); status != want || !strings.Contains(output, cause) {
		t.Errorf("%q %q: got status %d, want %d and %q:\n%.300s", env, flags, status, want, cause, output)
	}
}

func fileOf(t *testing.T, content string) string {
	t.Helper()
	name := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}

func TestAnyKeyTurnsAuthorisationOn(t *testing.T) {
	t.Parallel()
	key := newSigner("")
	own := credentials{token: signed(everything)}
	for name, c := range map[string]struct {
		env, flags []string
		valid      credentials
	}{
		"a secret":      {flags: []string{"--jwt-secret", secret}, valid: own},
		"a variable":    {env: []string{"JWT_SECRET=" + secret}, valid: own},
		"a secret file": {flags: []string{"--jwt-secret-file", fileOf(t, secret)}, valid: own},
		"a public key":  {flags: []string{"--jwt-public-key", fileOf(t, string(key.pem()))}, valid: key.token()},
		"a proxy":       {flags: []string{"--jwt-unverified"}, valid: own},
	} {
		d := spawn(t, 1, c.env, c.flags...)
		d.expectEveryProtocol(name+", no token", credentials{}, 401)
		d.expectEverywhere(name+", a token", c.valid, 200)
	}
}

func TestOnlyAnExplicitSwitchLeavesAGatewayWithAKeyOpen(t *testing.T) {
	t.Parallel()
	key := "JWT_SECRET=" + secret
	spawn(t, 1, []string{key}, "--enable-jwt-auth=false").expectEverywhere("the flag", credentials{}, 200)
	spawn(t, 1, []string{key, "SIGNALBOX_ENABLE_JWT_AUTH=false"}).expectEverywhere("the variable", credentials{}, 200)
	spawn(t, 1, []string{key}, "--config", fileOf(t, "enable-jwt-auth = false")).expectEverywhere("the file", credentials{}, 200)
	spawn(t, 1, []string{key, "SIGNALBOX_ENABLE_JWT_AUTH="}).expectEverywhere("an empty variable", credentials{}, 401)
}

func TestSettingsThatMeanToCloseTheGatewayNeverLeaveItOpen(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"--jwt-issuer", "--jwt-audience", "--jwt-claim"} {
		expectSettings(t, "authorisation needs --jwt-secret", nil, flag, "x")
	}
	for _, variable := range []string{"SIGNALBOX_AUTH_URL", "JWT_SECRET", "SIGNALBOX_JWT_JWKS_URL", "SIGNALBOX_CONFIG"} {
		empty := []string{variable + "="}
		expectSettings(t, variable+" is empty", empty)
		expectSettings(t, "", empty, "--enable-jwt-auth=false")
		expectSettings(t, "", empty, "--jwt-secret", secret)
	}
	for _, variable := range []string{"SIGNALBOX_JWT_ISSUER", "SIGNALBOX_JWT_AUDIENCE"} {
		expectSettings(t, variable+" is empty", []string{variable + "="}, "--jwt-secret", secret)
		expectSettings(t, "", []string{variable + "="})
	}
	if _, report := run(t, nil, "serve", "--check", "--jwt-secret", secret); !regexp.MustCompile(`--enable-jwt-auth +true`).MatchString(report) {
		t.Errorf("the report does not show that authorisation is on:\n%s", report)
	}
}

func TestAFileThatIsNotSecretsIsRefused(t *testing.T) {
	t.Parallel()
	long := strings.Repeat("0123456789abcdef", 4)
	for content, cause := range map[string]string{
		"{\n  \"secret\": \"" + long + "\"\n}\n":     "line 1 is JSON",
		`{"secret":"` + long + `"}`:                  "line 1 is JSON",
		long + "\nc2hvcnQ=\n":                        "line 2 has under 32 bytes",
		"# new\r\n" + long + "\r\n\r\nold\r\n":       "line 4 has under 32 bytes",
		"JWT_SECRET=" + long:                         "NAME=value",
		"export JWT_SECRET='" + long + "'":           "NAME=value",
		`jwt-secret = "` + long + `"`:                "NAME=value",
		"signingKey: " + long:                        "NAME=value",
		long + "\n" + strings.Repeat("-", 40):        "line 2 is a separator",
		"JWT_SECRET=\n":                              "without a value",
		`"` + long + "\" \r\n":                       "in quotes",
		`'` + long + `'`:                             "in quotes",
		"// the production secret, for May\n" + long: "comment",

		"short\n":                       "",
		"# one\nshort\n\n":              "",
		long + "\n" + long[:32]:         "",
		long[:43] + "=\n":               "",
		strings.Repeat("A", 86) + "==":  "",
		`q7(x=9"z@k$2w_r+5m)c!8v-1b^4n`: "",
	} {
		name := fileOf(t, content)
		expectSettings(t, cause, nil, "--enable-jwt-auth", "--jwt-secret-file", name)
		if _, output := run(t, nil, "token", "--subject", "ann", "--jwt-secret-file", name); !strings.Contains(output, cause) || strings.Contains(output, long) {
			t.Errorf("%q: token printed %q, want %q and no secret", content, output, cause)
		}
	}
}

func TestASecretFileThatTurnsIntoJSONGivesNoNewKeys(t *testing.T) {
	t.Parallel()
	name := fileOf(t, secret)
	d := spawn(t, 1, nil, "--enable-jwt-auth", "--jwt-secret-file", name)
	replaceFile(t, name, []byte("{\n\"secret\": \""+secret+"\"\n}\n"))
	gt.Eventually(t, "the file has been read", func() bool { return strings.Contains(d.processes[0].Logs(), "keys for tokens") })
	d.expectEverywhere("a brace as the key", credentials{token: mint(jwt.SigningMethodHS256, []byte("{"), "", everything)}, 401)
	d.expectEverywhere("the secret", credentials{token: signed(everything)}, 200)
}

func TestAUsersGlobMayNotCoverLongerNames(t *testing.T) {
	t.Parallel()
	for glob, cause := range map[string]string{
		"user.{sub}*": "a wildcard touches", "*{sub}": "a wildcard touches", "{sub}?": "a wildcard touches",
		"user.{sub}.*": "", "*.{sub}": "", `\*{sub}\*`: "",
	} {
		expectSettings(t, cause, nil, "--enable-jwt-auth", "--jwt-secret", secret, "--grant-subscribe", glob)
	}
}

func TestAnAdminTokenNeedsALifetime(t *testing.T) {
	t.Parallel()
	env := []string{"JWT_SECRET=" + secret}
	if status, output := run(t, env, "token", "--admin"); status != 2 || !strings.Contains(output, "--expires") {
		t.Errorf("got status %d and %q", status, output)
	}
	d := spawn(t, 1, env)
	for lifetime, expires := range map[string]bool{"1h": true, "never": false} {
		_, token := run(t, env, "token", "--admin", "--expires", lifetime)
		token = strings.TrimSpace(token)
		if r := d.next().Do("GET", credentials{token: token}.in("/api/topics"), ""); r.Status != 200 {
			t.Fatalf("--expires %s: %+v", lifetime, r)
		}
		payload := must(base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[1]))
		if strings.Contains(string(payload), `"exp"`) != expires {
			t.Errorf("--expires %s: got %s", lifetime, payload)
		}
	}
}

func TestTokenAndServeShareOneFile(t *testing.T) {
	t.Parallel()
	file := fileOf(t, fmt.Sprintf("jwt-secret = %q\njwt-issuer = ['a,b', 'c']\njwt-audience = ['web', 'phone']\njwt-audience-claim = 'client_id'", secret))
	_, token := run(t, nil, "token", "--config", file, "--subject", "ann")
	spawn(t, 1, nil, "--config", file).expectEverywhere("the token", credentials{token: strings.TrimSpace(token)}, 200)
}
