package store

import (
	"fmt"
	"slices"
	"strconv"
)

// OldestNATS is the oldest nats-server that the store works with, and is tested with.
const OldestNATS = "2.12.1"

// checkVersion refuses a server that is too old. One that does not say its version passes.
func checkVersion(version string) error {
	have, known := parseVersion(version)
	if want, _ := parseVersion(OldestNATS); known && slices.Compare(have, want) < 0 {
		return fmt.Errorf("the store needs NATS %s or later, and this server is %s", OldestNATS, version)
	}
	return nil
}

func parseVersion(text string) (numbers []int, ok bool) {
	var major, minor, patch int
	_, err := fmt.Sscanf(text, "%d.%d.%d", &major, &minor, &patch)
	return []int{major, minor, patch}, err == nil
}

// FormatVersion is the layout of stored data that this binary writes. Package migrate brings a store up to it.
const FormatVersion = 2

// CheckFormat refuses data that this binary did not, and could not, write.
func CheckFormat(where, version string) error {
	switch n, err := strconv.Atoi(version); {
	case err != nil || n < 1:
		return fmt.Errorf("%w: %s has no valid format version (found %.20q)", ErrDamaged, where, version)
	case n > FormatVersion:
		return fmt.Errorf("%w: %s has format version %d, and this binary reads up to %d",
			ErrNewerFormat, where, n, FormatVersion)
	}
	return nil
}
