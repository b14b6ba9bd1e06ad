package settings

import (
	"fmt"
	"math"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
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

// quantity has no room for three decimals: 1.000 is a thousand to half the world.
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

// FormatSize spells n as ParseSize takes it.
func FormatSize(n int) string {
	units := []string{"", "KiB", "MiB", "GiB", "TiB"}
	for n > 0 && n%1024 == 0 && len(units) > 1 {
		n, units = n/1024, units[1:]
	}
	return strconv.Itoa(n) + units[0]
}

// DurationIn returns a parser that counts a bare number in unit.
func DurationIn(unit time.Duration) func(string) (time.Duration, error) {
	return func(word string) (time.Duration, error) {
		spelled := strings.Join(strings.Fields(word), "")
		if strings.Trim(spelled, "0123456789.") == "" {
			spelled += strings.TrimPrefix(unit.String(), "1")
		}
		d, err := time.ParseDuration(spelled)
		if err != nil || d < 0 {
			return 0, fmt.Errorf("must be a time such as 500ms, 30s or 1h, not %q", word)
		}
		return d, nil
	}
}

var idleUnits = regexp.MustCompile(`(h)0m0s$|(m)0s$`)

// FormatDuration spells d without units that are zero.
func FormatDuration(d time.Duration) string { return idleUnits.ReplaceAllString(d.String(), "$1$2") }

// ParsePort takes a TCP port.
func ParsePort(word string) (*uint16, error) {
	port, err := strconv.ParseUint(strings.TrimSpace(word), 10, 16)
	if err != nil {
		return nil, fmt.Errorf("must be a port from 0 to 65535, not %q", word)
	}
	return new(uint16(port)), nil
}

// ParseAddress takes HOST:PORT.
func ParseAddress(word string) (string, error) {
	_, port, err := net.SplitHostPort(word)
	if err == nil {
		_, err = ParsePort(port)
	}
	if err != nil {
		return "", fmt.Errorf("must be HOST:PORT, or :PORT for every interface, not %q", word)
	}
	return word, nil
}

// ParseListen takes an address, with or without PROTOCOL= before it.
func ParseListen(word string) (string, error) {
	_, err := ParseAddress(word[strings.IndexByte(word, '=')+1:])
	return word, err
}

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
