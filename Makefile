# `make help` lists the targets; docs/operations/install.md describes them.

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null)
PREFIX ?= $(if $(shell test -w /usr/local/bin && echo yes)$(DESTDIR),/usr/local,$(HOME)/.local)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
PACKAGES ?= ./...
FUZZ ?= .
FUZZTIME ?= 3m

BUILD = CGO_ENABLED=0 go build -trimpath -ldflags '-X github.com/signalbox-gateway/signalbox/gateway.version=$(VERSION)'
# Third-party programs for tests and the comparison are modules of their own. Some only pin a tool, and have no code.
MODULES = . $(shell for mod in $$(git ls-files '*/go.mod'); do git ls-files "$${mod%/*}/*.go" | grep -q . && echo $${mod%/*}; done)
LINTER_VERSION = v2.15.0
LINTER = .tools/golangci-lint-$(LINTER_VERSION)/golangci-lint

.PHONY: build run test lint lint-go lint-generated lint-scripts lint-api upgrade cross flags bench bench-history compare fuzz soak install dist clean help

build: ## Build bin/signalbox
	$(BUILD) -o bin/signalbox ./cmd/signalbox

run: build ## Run a gateway, with the flags in ARGS
	exec bin/signalbox serve $(ARGS)

test: ## Run the tests of PACKAGES under the race detector, after installing what they need
	@.ci/prepare
	@.ci/test $(ARGS) $(PACKAGES)

lint: lint-go lint-generated lint-scripts lint-api ## Check all Go code and scripts, and the Go API against the last release

lint-go: $(LINTER)
	set -e; for module in $(MODULES); do \
		go -C $$module vet -tags soak ./...; \
		(cd $$module && '$(CURDIR)/$(LINTER)' run --allow-serial-runners); \
	done
	$(LINTER) run --allow-serial-runners ./.ci/headers
	@.ci/check-import-rules $(LINTER)
	@.ci/check-headers

lint-generated:
	@go run -C codec/jsonscan/avo . | diff -I '^// Code generated' - codec/jsonscan/classify_amd64.s || \
		{ echo 'classify_amd64.s is out of date: run go generate ./codec/jsonscan' >&2; exit 1; }

lint-scripts:
	@.ci/check-scripts

lint-api:
	@.ci/check-release

$(LINTER):
	GOBIN='$(CURDIR)/$(@D)' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINTER_VERSION)

cross: ## Vet the code for macOS on arm64
	CGO_ENABLED=0 GOOS=darwin GOARCH=arm64 go vet -trimpath -tags soak ./...

flags: ## Write docs/operations/flags.md from the code
	go test ./cmd/signalbox -count=1 -run TestTheFlagReferenceIsCurrent -update

bench: build ## Measure a gateway under load, with the workloads and flags in ARGS
	bin/signalbox bench $(ARGS)

bench-history: ## Measure the history's memory, CPU and delays, with the test flags in ARGS
	go test ./gateway/e2e/history -run '^$$' -bench . -benchtime 1x -timeout 0 $(ARGS)

compare: build ## Measure Signalbox beside other servers
	go run ./loadtest/compare $(ARGS)

fuzz: ## Run each fuzz target that matches FUZZ, for FUZZTIME
	@.ci/fuzz '$(FUZZ)' $(FUZZTIME) $(PACKAGES)

soak: ## Run the long tests of load and faults
	@.ci/prepare
	go test -tags soak -count=1 -timeout 0 -v -p 1 ./gateway/e2e/... $(ARGS)

upgrade: ## Upgrade from the last release, built from git history: embedded and on NATS, stopped, killed and still running
	go test -tags soak -count=1 -timeout 0 -v ./gateway/e2e/release $(ARGS)

install: build ## Install signalbox in PREFIX/bin
	mkdir -p '$(DESTDIR)$(PREFIX)/bin'
	install -m 755 bin/signalbox '$(DESTDIR)$(PREFIX)/bin/signalbox'

dist: ## Write an archive for each of PLATFORMS, and their checksums, to dist/
	@.ci/dist '$(VERSION)' $(PLATFORMS)

clean: ## Remove what was built or fetched; stored data stays
	rm -rf bin dist .tools $$(find . -name node_modules -prune)

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-13s %s\n", $$1, $$2 }' Makefile
