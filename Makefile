LINT_VERSION := v2.15.0
LINT         := .cache/golangci-lint-$(LINT_VERSION)

APIDIFF_VERSION := v0.0.0-20261211212107-2c960c75c82f
APIDIFF         := .cache/apidiff-$(APIDIFF_VERSION)

# The last is the one that a machine without PostgreSQL gets from conda-forge.
PG_VERSIONS ?= 14 15 18

PKGS      ?= ./...
TESTFLAGS ?= -race
FUZZTIME  ?= 30s

# Go's test cache cannot see the database, so every run is a real one.
SUITE = go test -count=1 $(TESTFLAGS) $(PKGS)

.PHONY: help run demo test test-pgx test-pgbouncer test-versions test-browser test-install test-interop test-api lint bench chaos mutants fuzz postgres goose

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-15s %s\n", $$1, $$2 }' Makefile

# Built and then executed, because `go run` does not pass SIGTERM on.
run: postgres ## Serve the example shop on ADDR, with its data in .data/
	go build -o .cache/example_app ./example_app
	exec .cache/example_app

demo: postgres ## Tell the ledger's story in the terminal
	go run ./example_app/demo $(ARGS)

test: postgres goose ## Run the tests with the race detector (PKGS, TESTFLAGS)
	$(SUITE)

test-pgx: postgres goose ## Run the tests on pgx instead of lib/pq
	TEST_DATABASE_DRIVER=pgx $(SUITE)

test-pgbouncer: postgres goose ## Run the tests through PgBouncer in transaction mode
	scripts/with-pgbouncer.sh $(SUITE)

test-versions: goose ## Run the tests on PostgreSQL 14, 15 and 18 (needs micromamba)
	@set -e; for version in $(PG_VERSIONS); do \
		bin=$$(scripts/fetch-postgres.sh $$version); \
		"$$bin/postgres" --version; \
		TEST_DATABASE_URL= CHIIDEM_PG_BIN="$$bin" $(SUITE); \
	done

test-browser: postgres ## Test the receipts page in headless Chromium
	go test -count=1 -tags browser -run InABrowser ./chiidem/internal/page

test-install: postgres ## Install from outside the checkout and run the quick start
	scripts/install-test.sh

test-interop: postgres $(LINT) ## Lint scripts/interop, and test against other people's clients
	$(MAKE) -C scripts/interop -f ../../Makefile -o "$(CURDIR)/$(LINT)" lint LINT="$(CURDIR)/$(LINT)" PKGS=./...
	go -C scripts/interop test -count=1 $(TESTFLAGS) ./...

test-api: $(APIDIFF) ## Check that the Go API is compatible with every release
	scripts/api-test.sh $(APIDIFF)

lint: $(LINT) ## Check formatting, build, vet and lint
	@files=$$(go list -f '{{.Dir}}' $(PKGS) | while read -r dir; do gofmt -l "$$dir"/*.go; done); \
		test -z "$$files" || { echo "Run gofmt -w on:"; echo "$$files"; exit 1; }
	go build $(PKGS)
	go vet $(PKGS)
	$(LINT) run --allow-parallel-runners $(PKGS)

bench: postgres ## Measure against a textbook baseline (ARGS)
	go run ./scripts/bench $(ARGS)

chaos: postgres ## Inject faults and check the guarantees (ARGS)
	go run ./scripts/chaos $(ARGS)

mutants: postgres ## Remove each owner, liveness and expiry test, and see a test fail (ARGS)
	go run ./scripts/mutants $(ARGS)

fuzz: postgres ## Run every fuzz target for FUZZTIME
	scripts/fuzz.sh $(FUZZTIME) $(PKGS)

postgres:
	@scripts/ensure-postgres.sh $(lastword $(PG_VERSIONS))

goose:
	@scripts/goose.sh -version >/dev/null

$(LINT):
	GOBIN="$(CURDIR)/.cache" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv .cache/golangci-lint $@

$(APIDIFF):
	GOBIN="$(CURDIR)/.cache" go install golang.org/x/exp/cmd/apidiff@$(APIDIFF_VERSION)
	mv .cache/apidiff $@
