package settings

import (
	"cmp"
	"fmt"
	"math"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"
)

// The parsers here quote a bad value, so a secret must only go through verbatim.

func verbatim(word string) (string, error) { return word, nil }

// oneOf returns a parser that takes one of choices, in any case.
func oneOf(choices ...string) func(string) (string, error) {
	return func(word string) (string, error) {
		if choice := strings.ToLower(word); slices.Contains(choices, choice) {
			return choice, nil
		}
		return "", fmt.Errorf("must be one of %s, not %q", strings.Join(choices, ", "), word)
	}
}

// parseCount takes a whole number that is not negative.
func parseCount(word string) (int, error) {
	n, err := strconv.Atoi(strings.ReplaceAll(strings.TrimSpace(word), "_", ""))
	if err != nil || n < 0 {
		return 0, fmt.Errorf("must be a whole number such as 1000, not %q", word)
	}
	return n, nil
}

// plainSize is the sizes that cannot be misread. It leaves out 4M, which may mean either kind of megabyte, and three
// decimals or a comma, since locales differ on whether 1.000 and 1,000 are a thousand.
var plainSize = regexp.MustCompile(`(?i)^\d+(\s*b?|(\.\d\d?)?\s*[kmgt]i?b)$`)

// parseSize takes a number of bytes, with or without a unit.
func parseSize(word string) (int, error) {
	spelled := strings.ReplaceAll(strings.TrimSpace(word), "_", "")
	size, err := humanize.ParseBigBytes(spelled) // ParseBytes makes 4.1MB one byte short
	if err != nil || size.BitLen() > 53 || !plainSize.MatchString(spelled) {
		return 0, fmt.Errorf("must be a size such as 65536, 64KiB or 4MB, not %q", word)
	}
	return int(size.Int64()), nil
}

// parseCapacity refuses a bare number so small that it was more likely meant as megabytes.
func parseCapacity(word string) (int, error) {
	const leastBare = 64 << 10
	size, err := parseSize(word)
	if err == nil && size > 0 && size < leastBare && !hasUnit(word) {
		return 0, fmt.Errorf("needs a unit, since %[1]d bytes hold next to nothing: write %[1]dMiB, %[1]dGiB or %[1]dB", size)
	}
	return size, err
}

func hasUnit(word string) bool { return strings.ContainsFunc(word, unicode.IsLetter) }

// formatSize spells n as parseSize takes it.
func formatSize(n int) string {
	units := []string{"", "KiB", "MiB", "GiB", "TiB"}
	for n > 0 && n%1024 == 0 && len(units) > 1 {
		n, units = n/1024, units[1:]
	}
	return strconv.Itoa(n) + units[0]
}

// Never is the duration of a timeout that is turned off.
const Never = time.Duration(math.MaxInt64)

var leadingDays = regexp.MustCompile(`^(\d{1,5}(?:\.\d+)?)d([\d.].*)?$`)

// DurationIn returns a parser that counts a bare number in unit. It takes days too, as in 7d or 1d12h.
func DurationIn(unit time.Duration) func(string) (time.Duration, error) {
	return func(word string) (time.Duration, error) {
		spelled := strings.Join(strings.Fields(word), "")
		if strings.Trim(spelled, "0123456789.") == "" {
			spelled += strings.TrimPrefix(unit.String(), "1")
		} else if match := leadingDays.FindStringSubmatch(spelled); match != nil {
			days, _ := strconv.ParseFloat(match[1], 64) // the pattern has checked it
			spelled = strconv.FormatFloat(24*days, 'f', -1, 64) + "h" + match[2]
		}
		d, err := time.ParseDuration(spelled)
		if err != nil || d < 0 {
			return 0, fmt.Errorf("must be a time such as 500ms, 30s, 1h or 7d, not %q", word)
		}
		return d, nil
	}
}

// durationOr is DurationIn for a time that can be turned off. It returns off for zero, and for a whole
// number that is negative or more than a century. Icepeak's flags take those too.
func durationOr(off, unit time.Duration) func(string) (time.Duration, error) {
	const century = 100 * 365 * 24 * time.Hour
	return func(word string) (time.Duration, error) {
		if n, err := strconv.ParseInt(strings.TrimSpace(word), 10, 64); err == nil && (n < 0 || n > int64(century/unit)) {
			return off, nil
		}
		d, err := DurationIn(unit)(word)
		if d == 0 {
			d = off
		}
		return d, err
	}
}

// needingUnit makes a parser refuse a bare number other than one that means off.
func needingUnit(parse func(string) (time.Duration, error)) func(string) (time.Duration, error) {
	return func(word string) (time.Duration, error) {
		d, err := parse(word)
		if err == nil && d > 0 && !hasUnit(word) {
			return 0, fmt.Errorf("needs a unit, since data is deleted after this time: write %[1]sd, %[1]sh, %[1]sm or %[1]ss", strings.TrimSpace(word))
		}
		return d, err
	}
}

var zeroUnits = regexp.MustCompile(`(h)0m0s$|(m)0s$`)

// formatDuration spells d without units that are zero.
func formatDuration(d time.Duration) string { return zeroUnits.ReplaceAllString(d.String(), "$1$2") }

// parsePort takes a TCP port.
func parsePort(word string) (*uint16, error) {
	port, err := strconv.ParseUint(strings.TrimSpace(word), 10, 16)
	if err != nil {
		return nil, fmt.Errorf("must be a port from 0 to 65535, not %q", word)
	}
	return new(uint16(port)), nil
}

// parseAddress takes HOST:PORT or unix:PATH.
func parseAddress(word string) (string, error) {
	if path, unix := strings.CutPrefix(word, "unix:"); unix && path != "" {
		return word, nil
	}
	_, port, err := net.SplitHostPort(word)
	if err == nil {
		_, err = parsePort(port)
	}
	if err != nil {
		return "", fmt.Errorf("must be HOST:PORT, :PORT for every interface, or unix:PATH, not %q", word)
	}
	return word, nil
}

// warpHosts are the wildcards of Icepeak's web server.
var warpHosts = map[string]string{"*": "", "*4": "", "*6": "", "!4": "0.0.0.0", "!6": "[::]"}

func parseWarpAddress(word string) (string, error) {
	host, port, _ := strings.Cut(word, ":")
	if wildcard, ok := warpHosts[host]; ok {
		word = wildcard + ":" + port
	}
	return parseAddress(word)
}

// parseListen takes an address, with or without PROTOCOL= before it.
func parseListen(word string) (string, error) {
	protocol, address, found := strings.Cut(word, "=")
	if !found || strings.HasPrefix(word, "unix:") {
		return parseAddress(word)
	}
	protocol, _ = parseProtocol(protocol)
	_, err := parseAddress(address)
	return protocol + "=" + address, err
}

// protocolAliases is what else people call a protocol.
var protocolAliases = map[string]string{"packets": "peers", "packet": "peers", "signalling": "signal", "signaling": "signal"}

// parseProtocol returns a protocol's own name. Package gateway refuses those that it does not know.
func parseProtocol(word string) (string, error) { return cmp.Or(protocolAliases[word], word), nil }

// parseAdmin takes an address, or off.
func parseAdmin(word string) (string, error) {
	if word == "off" {
		return word, nil
	}
	return parseAddress(word)
}

// parseNetwork takes a single address too.
func parseNetwork(word string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(word); err == nil {
		return addr.Prefix(addr.BitLen())
	}
	prefix, err := netip.ParsePrefix(word)
	if err != nil {
		return prefix, fmt.Errorf("must be a network such as 10.0.0.0/24, or an address, not %q", word)
	}
	return prefix.Masked(), nil
}
