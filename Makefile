GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT := bin/golangci-lint-$(GOLANGCI_LINT_VERSION)
FUZZTIME ?= 20s
COMPOSE ?= docker compose
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64 windows/arm64
VERSION ?= $(shell git describe --tags --always --dirty)
SOURCE_DATE_EPOCH ?= $(shell git log -1 --format=%ct)
DIST ?= dist
SEED ?= 1
SOAK_TIME ?= 0s
SOAK_ONLY ?=
AGENTS ?= 100 1000
UNTOLD ?= false

.PHONY: build dist demo test deps typecheck lint limits bench fuzz soak soak-mutants scale nats solace brokers-down

build:
	CGO_ENABLED=0 go build -trimpath -o bin/trustmesh ./cmd/trustmesh

dist:
	go run ./internal/dist -out "$(DIST)" -version "$(VERSION)" -time "$(or $(SOURCE_DATE_EPOCH),0)" $(PLATFORMS)

demo:
	go run ./cmd/trustmesh demo

# One package at a time: many start brokers, databases or a browser of their own.
test: deps
	go test -race -p 1 -timeout 40m ./...

deps:
	@sh testenv/install-deps.sh

typecheck:
	CGO_ENABLED=0 go build -trimpath ./...
	go vet ./...

lint: $(GOLANGCI_LINT)
	$(GOLANGCI_LINT) run --allow-parallel-runners ./...

$(GOLANGCI_LINT):
	GOBIN="$(CURDIR)/bin" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)
	mv bin/golangci-lint $@

bench:
	go run ./testenv/bench

# Go runs one fuzz target at a time. `make test` runs only their seeds.
# Left alone, it would spend a short run on minimising its first find.
fuzz:
	@set -e; for package in $$(go list ./...); do \
		for target in $$(go test -list '^Fuzz' $$package | grep '^Fuzz'); do \
			go test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 10x $$package; \
		done; \
	done

# docs/limits.md with the tries that are too slow for `make test`, and then on a full tmpfs.
limits: deps
	LIMITS_HEAVY=1 go test -count=1 -p 1 -timeout 60m ./testenv/limits ./internal/fair ./internal/logcap
	LIMITS_HEAVY=1 go test -count=1 -p 1 -run TestTheDocumentedLimit ./iam/local ./bridge/policy ./bridge/node ./registry
	go test -count=1 -exec 'unshare --map-root-user --mount' -run FullDisk ./testenv/limits -tmpfs

# Every fault once, and again until SOAK_TIME has passed. `make test` runs a short soak.
soak: deps
	go test -v -count=1 -timeout 0 -run '^TestSoak$$' ./testenv/soak \
		-soak.full -soak.seed $(SEED) -soak.time $(SOAK_TIME) -soak.only '$(SOAK_ONLY)' -soak.keep "$(CURDIR)/bin/soak"

# The soak's checker against builds that each lack one check.
soak-mutants: deps
	go test -v -count=1 -timeout 30m -run '^TestTheCheckerNoticesAMissingCheck$$' ./testenv/soak -soak.mutants .

# What a cluster carries for each number of AGENTS. `make test` counts the messages of 140.
scale: deps
	go test -count=1 -timeout 30m -run '^$$' -bench '^BenchmarkCluster$$' -benchtime 1x ./testenv/scale \
		-scale.agents '$(AGENTS)' -scale.untold=$(UNTOLD)

# Local brokers in containers, with the ACLs of testenv/trustmesh.yaml.
nats: build
	BROKER_URL=nats://127.0.0.1:4222 bin/trustmesh acl compile --config testenv/trustmesh.yaml --format nats --out testenv/.trustmesh/.nats
	$(COMPOSE) --file testenv/compose.nats.yaml up --detach --force-recreate

solace: build
	COMPOSE="$(COMPOSE)" sh testenv/start-solace.sh

brokers-down:
	$(COMPOSE) --file testenv/compose.nats.yaml down
	$(COMPOSE) --file testenv/compose.solace.yaml down
