package request

import (
	"net/netip"
	"testing"
)

func headWith(t *testing.T, lines string) *Head {
	t.Helper()
	h := new(Head)
	if err := h.Parse([]byte("GET / HTTP/1.1\r\nHost: a\r\n" + lines + "\r\n\r\n")); err != nil {
		t.Fatal(err)
	}
	return h
}

func TestTheClientIsTheLastHopThatIsNotTrusted(t *testing.T) {
	trusted := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("fd00::/8")}
	const proxy = "invalid IP" // the zero Addr
	for lines, want := range map[string]string{
		"Other: 192.0.2.1":           proxy,
		"X-Forwarded-For:":           proxy,
		"X-Forwarded-For: 192.0.2.1": "192.0.2.1",
		"X-Forwarded-For: 192.0.2.9, 192.0.2.1, 10.0.0.1,, fd00::1":         "192.0.2.1",
		"X-Forwarded-For: 192.0.2.9\r\nx-forwarded-for: 192.0.2.1,10.0.0.1": "192.0.2.1",
		"X-Forwarded-For: 10.0.0.2, 10.0.0.1":                               "10.0.0.2",
		"X-Forwarded-For: 192.0.2.1:4711, ::ffff:10.0.0.1":                  "192.0.2.1",
		"X-Forwarded-For: [2001:db8::1]:4711":                               "2001:db8::1",
		"X-Forwarded-For: 2001:db8::1":                                      "2001:db8::1",
		"X-Forwarded-For: 192.0.2.9, unknown":                               proxy,
		"X-Forwarded-For: 192.0.2.9, unknown, 10.0.0.1":                     "10.0.0.1",
		`X-Forwarded-For: "192.0.2.9, 192.0.2.1`:                            "192.0.2.1",
		"X-Forwarded-For: 192.0.2.1\r\nForwarded: for=192.0.2.9":            "192.0.2.1",
		"Forwarded: for=192.0.2.9, proto=https;For=192.0.2.1, for=10.0.0.1": "192.0.2.1",
		`Forwarded: for="[2001:db8::1]:_port";by=10.0.0.1`:                  "2001:db8::1",
		`Forwarded: for="192.0.2.9, for=192.0.2.1`:                          "192.0.2.1",
		`Forwarded: host="a\",for=192.0.2.9;for=192.0.2.9";for=192.0.2.1`:   "192.0.2.1",
		`Forwarded: for=192.0.2.1;host="a,for=192.0.2.9"`:                   "192.0.2.1",
		"Forwarded: for=192.0.2.9, for=_hidden":                             proxy,
		"Forwarded: for=192.0.2.9, proto=https":                             proxy,
	} {
		if got := headWith(t, lines).ForwardedClient(trusted).String(); got != want {
			t.Errorf("%q: got %s, want %s", lines, got, want)
		}
	}
}

func TestTheNearestProxySaysWhetherTLSWasUsed(t *testing.T) {
	for lines, want := range map[string][2]bool{
		"Other: https":                         {false, false},
		"X-Forwarded-Proto: HTTPS":             {true, true},
		"X-Forwarded-Proto: https, http":       {false, true},
		`Forwarded: proto=http, proto="https"`: {true, true},
		"Forwarded: proto=https, for=10.0.0.1": {false, false},
	} {
		if secure, said := headWith(t, lines).ForwardedTLS(); [2]bool{secure, said} != want {
			t.Errorf("%q: got %v, %v", lines, secure, said)
		}
	}
}

func TestAProxyLineMayMixAddressFamilies(t *testing.T) {
	for line, want := range map[string]string{
		"PROXY TCP4 192.0.2.1 2001:db8::2 1 2\r\n":      "192.0.2.1",
		"PROXY TCP6 2001:db8::1 192.0.2.2 1 65535\r\n":  "2001:db8::1",
		"PROXY TCP6 ::ffff:192.0.2.1 192.0.2.2 0 2\r\n": "192.0.2.1",
		"PROXY UNKNOWN anything at all\r\n":             "invalid IP",
		"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\n":          "",
		"PROXY TCP4 192.0.2.1 192.0.2.2 1\r\n":          "",
		"PROXY TCP4 192.0.2.1 192.0.2.2 1 65536\r\n":    "",
		"PROXY TCP4 192.0.2 192.0.2.2 1 2\r\n":          "",
		"PROXY UDP4 192.0.2.1 192.0.2.2 1 2\r\n":        "",
		"PROXY \r\n":                                    "",
	} {
		if p, err := ParseProxy([]byte(line + "GET")); (err != nil) != (want == "") || err == nil && (p.Source.String() != want || p.Size != len(line)) {
			t.Errorf("%q: got %+v, %v", line, p, err)
		}
	}
}

func TestNormalPathChangesNoKey(t *testing.T) {
	for path, want := range map[string]string{
		"///signal": "/signal", "//": "/", "/%73ignal": "/signal", "/a//b": "/a//b", "/a%2Fb%2e%7E": "/a%2Fb.~",
		"/%2541": "/%2541", "/%%34%31": "/%%34%31", "/%61%": "/%61%", "/%6": "/%6",
	} {
		if got := NormalPath([]byte(path)); string(got) != want {
			t.Errorf("%s: got %s, want %s", path, got, want)
		}
	}
}
