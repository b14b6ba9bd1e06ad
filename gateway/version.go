package gateway

import (
	"cmp"
	"runtime/debug"
)

const modulePath = "github.com/signalbox-gateway/signalbox"

// version is set by the Makefile's linker flags.
var version string

// Version returns the release of Signalbox that this program was built from, or "(devel)".
func Version() string {
	var recorded string // by go build and go install
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, module := range append(info.Deps, &info.Main) {
			if module.Path == modulePath {
				recorded = module.Version
			}
		}
	}
	return cmp.Or(version, recorded, "(devel)")
}
