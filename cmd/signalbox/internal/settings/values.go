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
)

// The parsers here quote a bad value, so a secret must only go through Verbatim.

// Verbatim takes any word.
func Verbatim(word string) (string, error) { return word, nil }

// OneOf returns a parser that takes one of choices, in any case.
func OneOf(choices ...string) func(string) (string, error) {
	return func(word string) (string, error) {
		if choice := strings.ToLower(word); slices.Contains(choices, choice) {
			return choice, nil
		}
		return "", fmt.Errorf("must be one of %s, not %q", strings.Join(choices, ", "), word)
	}
}

// ParseBool takes the usual words for on and off.
func ParseBool(word string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(word)) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("must be true or false, not %q", word)
}

// ParseCount takes a whole number that is not negative.
func ParseCount(word string) (int, error) {
	n, err := strconv.Atoi(strings.ReplaceAll(strings.TrimSpace(word), "_", ""))
	if err != nil || n < 0 {
		return 0, fmt.Errorf("must be a whole number such as 1000, not %q", word)
	}
	return n, nil
}

// quantity is a number and a unit. It refuses three decimals, since many locales write a thousand as 1.000.
var quantity = regexp.MustCompile(`^\s*(\d[\d_]*(?:\.\d\d?)?)\s*([A-Za-z]*)\s*$`)

var sizeUnits = map[string]float64{
	"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
	"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
}

// ParseSize takes a number of bytes, with or without a unit.
func ParseSize(word string) (int, error) {
	if match := quantity.FindStringSubmatch(word); match != nil {
		n, err := strconv.ParseFloat(strings.ReplaceAll(match[1], "_", ""), 64)
		unit := sizeUnits[strings.ToLower(match[2])]
		if err == nil && unit > 0 && n*unit <= 1<<53 && (unit > 1 || n == math.Trunc(n)) {
			return int(math.Round(n * unit)), nil
		}
	}
	return 0, fmt.Errorf("must be a size such as 65536, 64KiB or 4MB, not %q", word)
}

// parseCapacity refuses a bare number so small that it was more likely meant as megabytes.
func parseCapacity(word string) (int, error) {
	const leastBare = 64 << 10
	size, err := ParseSize(word)
	if err == nil && size > 0 && size < leastBare && !hasUnit(word) {
		return 0, fmt.Errorf("needs a unit, since %[1]d bytes hold next to nothing: write %[1]dMiB, %[1]dGiB or %[1]dB", size)
	}
	return size, err
}

func hasUnit(word string) bool { return strings.ContainsFunc(word, unicode.IsLetter) }

// FormatSize spells n as ParseSize takes it.
func FormatSize(n int) string {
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

// DurationOr is DurationIn for a time that can be turned off. It returns off for zero, and for a whole
// number that is negative or more than a century. Icepeak's flags take those too.
func DurationOr(off, unit time.Duration) func(string) (time.Duration, error) {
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

// NeedingUnit makes a parser refuse a bare number other than one that means off.
func NeedingUnit(parse func(string) (time.Duration, error)) func(string) (time.Duration, error) {
	return func(word string) (time.Duration, error) {
		d, err := parse(word)
		if err == nil && d > 0 && !hasUnit(word) {
			return 0, fmt.Errorf("needs a unit, since data is deleted after this time: write %[1]sd, %[1]sh, %[1]sm or %[1]ss", strings.TrimSpace(word))
		}
		return d, err
	}
}

var zeroUnits = regexp.MustCompile(`(h)0m0s$|(m)0s$`)

// FormatDuration spells d without units that are zero.
func FormatDuration(d time.Duration) string { return zeroUnits.ReplaceAllString(d.String(), "$1$2") }

// ParsePort takes a TCP port.
func ParsePort(word string) (*uint16, error) {
	port, err := strconv.ParseUint(strings.TrimSpace(word), 10, 16)
	if err != nil {
		return nil, fmt.Errorf("must be a port from 0 to 65535, not %q", word)
	}
	return new(uint16(port)), nil
}

// ParseAddress takes HOST:PORT or unix:PATH.
func ParseAddress(word string) (string, error) {
	if path, unix := strings.CutPrefix(word, "unix:"); unix && path != "" {
		return word, nil
	}
	_, port, err := net.SplitHostPort(word)
	if err == nil {
		_, err = ParsePort(port)
	}
	if err != nil {
		return "", fmt.Errorf("must be HOST:PORT, :PORT for every interface, or unix:PATH, not %q", word)
	}
	return word, nil
}

// ParseListen takes an address, with or without PROTOCOL= before it.
func ParseListen(word string) (string, error) {
	protocol, address, found := strings.Cut(word, "=")
	if !found || strings.HasPrefix(word, "unix:") {
		return ParseAddress(word)
	}
	protocol, _ = ParseProtocol(protocol)
	_, err := ParseAddress(address)
	return protocol + "=" + address, err
}

// protocolAliases is what else people call a protocol.
var protocolAliases = map[string]string{"packets": "peers", "packet": "peers", "signalling": "signal", "signaling": "signal"}

// ParseProtocol returns a protocol's own name. Package gateway refuses those that it does not know.
func ParseProtocol(word string) (string, error) { return cmp.Or(protocolAliases[word], word), nil }

// ParseAdmin takes an address, or off.
func ParseAdmin(word string) (string, error) {
	if word == "off" {
		return word, nil
	}
	return ParseAddress(word)
}

// ParseNetwork takes a single address too.
func ParseNetwork(word string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(word); err == nil {
		return addr.Prefix(addr.BitLen())
	}
	prefix, err := netip.ParsePrefix(word)
	if err != nil {
		return prefix, fmt.Errorf("must be a network such as 10.0.0.0/24, or an address, not %q", word)
	}
	return prefix.Masked(), nil
}
