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
            - {pkg: github.com/panjf2000/gnet, desc: sockets belong to transport}
            - {pkg: github.com/nats-io, desc: NATS belongs to store and cluster}
        shard-knows-no-wire-format:
          files: ["${base-path}/shard/**"]
          deny:
            - {pkg: github.com/signalbox-gateway/signalbox/codec, desc: shard knows no wire format}
        loadtest-uses-the-network:
          files: ["${base-path}/loadtest/**"]
          deny:
            - {pkg: github.com/signalbox-gateway/signalbox/gateway, desc: the generator reaches a gateway over the network only}
        only-the-node-wires-the-top-layer:
          files: ["${base-path}/gateway/internal/**", "!${base-path}/gateway/internal/{node,testkit}/**", "!$test"]
          deny:
            - {pkg: github.com/signalbox-gateway/signalbox/gateway/internal/protocol, desc: only package node wires protocols}
            - {pkg: github.com/signalbox-gateway/signalbox/gateway/internal/admin, desc: only package node wires the admin routes}
            - {pkg: github.com/signalbox-gateway/signalbox/gateway/internal/testkit, desc: testkit is for tests}
        topic-knows-no-protocol:
          files: ["${base-path}/gateway/internal/topic/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/signalbox-gateway/signalbox/codec/flagtag
            - github.com/signalbox-gateway/signalbox/codec/frame
            - github.com/signalbox-gateway/signalbox/codec/identity
            - github.com/signalbox-gateway/signalbox/codec/jsonscan
          deny:
            - {pkg: github.com/signalbox-gateway/signalbox/codec, desc: a protocol registers its envelope with the hub}
        lower-layers-know-no-topics:
          files: ["${base-path}/gateway/internal/{store,transport,auth,limit,metrics}/**", "!$test"]
          deny:
            - {pkg: github.com/signalbox-gateway/signalbox/gateway/internal/topic, desc: topic is built on store and transport}
        store-knows-no-sockets:
          files: ["${base-path}/gateway/internal/store/**", "!$test"]
          deny:
            - {pkg: github.com/signalbox-gateway/signalbox/gateway/internal/transport, desc: store and transport do not know each other}
        transport-stores-nothing:
          files: ["${base-path}/gateway/internal/transport/**", "!$test"]
          deny:
            - {pkg: github.com/signalbox-gateway/signalbox/gateway/internal/store, desc: store and transport do not know each other}
            - {pkg: github.com/nats-io, desc: NATS belongs to store and cluster}
        gnet-belongs-to-transport:
          files: ["${base-path}/gateway/**", "!${base-path}/gateway/internal/transport/**"]
          deny:
            - {pkg: github.com/panjf2000/gnet, desc: sockets belong to transport}
        routes-use-no-nats:
          files: ["${base-path}/gateway/internal/{protocol,admin}/**", "!$test"]
          deny:
            - {pkg: github.com/nats-io, desc: NATS belongs to store and cluster}
        engines-use-the-public-api:
          files: ["${base-path}/gateway/engine/**", "!$test"]
          deny:
            - {pkg: github.com/signalbox-gateway/signalbox/gateway/internal, desc: an engine can do only what anyone's could}
  exclusions:
    presets: [std-error-handling]
    paths: [node_modules]
    rules:
      - {path: ^codec/jsonscan/avo/, text: dot.imports} # so that instructions read as they do in assembly

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
