version: "2"

run:
  build-tags: [soak]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - intrange
    - misspell
    - modernize
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    errcheck:
      exclude-functions: ["(*github.com/coder/websocket.Conn).CloseNow"] # as the preset does for Close
    nolintlint:
      require-explanation: true
      require-specific: true
    # Imports point one way; docs/architecture.md has the picture.
    depguard:
      rules:
        codec-and-shard-do-no-io:
          files: ["${base-path}/codec/**", "${base-path}/shard/**"]
          deny:
            - {pkg: github.com/signalbox-gateway/signalbox/gateway, desc: the gateway imports these packages}
            - {pkg: github.com/panjf2000/gnet, desc: sockets belong to loop}
            - {pkg: github.com/nats-io, desc: NATS belongs to store and cluster}
        shard-knows-no-wire-format:
          files: ["${base-path}/shard/**"]
          deny:
            - {pkg: github.com/signalbox-gateway/signalbox/codec, desc: shard knows no wire format}
        loadtest-uses-the-network:
          files: ["${base-path}/loadtest/**"]
          deny:
            - {pkg: github.com/signalbox-gateway/signalbox/gateway, desc: the generator reaches a gateway over the network only}
        only-the-gateway-imports-protocols:
          files: ["${base-path}/gateway/internal/**", "!$test"]
          deny:
            - {pkg: github.com/signalbox-gateway/signalbox/gateway/internal/peers$, desc: only package gateway wires protocols}
            - {pkg: github.com/signalbox-gateway/signalbox/gateway/internal/signal$, desc: only package gateway wires protocols}
            - {pkg: github.com/signalbox-gateway/signalbox/gateway/internal/icepeak$, desc: only package gateway wires protocols}
            - {pkg: github.com/signalbox-gateway/signalbox/gateway/internal/seed$, desc: only package gateway wires protocols}
        loop-knows-no-topics:
          files: ["${base-path}/gateway/internal/loop/**", "!$test"]
          deny:
            - {pkg: github.com/signalbox-gateway/signalbox/gateway/internal/hub$, desc: hub and web are built on loop}
            - {pkg: github.com/signalbox-gateway/signalbox/gateway/internal/web$, desc: hub and web are built on loop}
        engines-use-the-public-api:
          files: ["${base-path}/gateway/engine/**", "!$test"]
          deny:
            - {pkg: github.com/signalbox-gateway/signalbox/gateway/internal, desc: an engine can do only what anyone's could}
        protocols-use-loop-and-store:
          files:
            - "${base-path}/gateway/internal/{peers,signal,icepeak,seed,hub,web}/**"
            - "!$test"
          deny:
            - {pkg: github.com/panjf2000/gnet, desc: sockets belong to loop}
            - {pkg: github.com/nats-io, desc: NATS belongs to store and cluster}
  exclusions:
    presets: [std-error-handling]
    paths: [node_modules]

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
