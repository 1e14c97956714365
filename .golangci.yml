version: "2"

run:
  tests: true
  build-tags: [browser]

formatters:
  enable:
    - gofmt

linters:
  # errcheck, govet, ineffassign, staticcheck and unused, and then:
  default: standard
  enable:
    - bidichk
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - gocheckcompilerdirectives
    - gocritic
    - godox
    - intrange
    - makezero
    - misspell
    - modernize
    - nilnesserr
    - nolintlint
    - nosprintfhostport
    - predeclared
    - reassign
    - revive
    - rowserrcheck
    - unconvert
    - usestdlibvars
    - usetesting
    - wastedassign
  # Off on purpose:
  #   contextcheck  saves, receipts and renewals must outlive their caller's context.
  #   gosec         flags every file path, subprocess and seeded random source in tests and tools.
  #   wrapcheck     an error is wrapped once, where words add something.
  #   lll, funlen   SQL reads best whole, beside the function that owns it.

  settings:
    # A name stands for all packages that begin with it, unless it ends in $.
    depguard:
      rules:
        # A program that mounts the middleware links five dependencies, and
        # brings its own driver and telemetry.
        five-dependencies:
          files: ["!$test", "!${config-path}/scripts/**", "!${config-path}/chiidem/otelidem/**"]
          list-mode: strict
          allow:
            - $gostd
            - github.com/chiidem/idempotency/
            - github.com/go-chi/chi/v5
            - github.com/google/uuid
            - github.com/jmoiron/sqlx
            - github.com/lib/pq
            - github.com/pressly/goose/v3
          deny:
            - pkg: github.com/jackc
              desc: pgx is reached through database/sql, so that only its users link it
            - pkg: go.opentelemetry.io
              desc: OpenTelemetry belongs in otelidem, so that only its users link it
            - pkg: github.com/chiidem/idempotency/chiidem/otelidem
              desc: it would link OpenTelemetry into every program
            - pkg: github.com/chiidem/idempotency/scripts
              desc: the scripts link pgx and more, which would come along

        # Imports point one way: example_app, chiidem, ledger, then canonical and migrations.
        chiidem:
          files: ["${config-path}/chiidem/**", "!$test"]
          deny:
            - pkg: github.com/chiidem/idempotency/example_app
              desc: the library does not depend on its example
        ledger:
          files: ["${config-path}/ledger/**", "!$test"]
          deny:
            - pkg: github.com/chiidem/idempotency/chiidem
              desc: the ledger serves any transport, and HTTP is built on it
            - pkg: github.com/chiidem/idempotency/example_app
              desc: the library does not depend on its example
        canonical-and-migrations:
          files: ["${config-path}/canonical/**", "${config-path}/migrations/**", "!$test"]
          deny:
            - pkg: github.com/chiidem/idempotency/
              desc: they are the lowest layer, and each is of use alone

        # Inside the ledger, store imports pg, and no other part imports another.
        ledger-internal:
          files: ["${config-path}/ledger/internal/**"]
          deny:
            - pkg: github.com/chiidem/idempotency/ledger$
              desc: the ledger decides, and its parts know neither Ledger nor a proposal
        store:
          files: ["${config-path}/ledger/internal/store/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/chiidem/idempotency/ledger/internal/pg
          deny:
            - pkg: github.com/chiidem/idempotency/ledger/internal
              desc: store holds statements and decides nothing, so it needs pg alone
        pg:
          files: ["${config-path}/ledger/internal/pg/**", "!$test"]
          deny:
            - pkg: github.com/chiidem/idempotency/ledger/internal
              desc: pg carries statements, and knows no table, lease or entity
        lease-and-entity:
          files: ["${config-path}/ledger/internal/lease/**", "${config-path}/ledger/internal/entity/**", "!$test"]
          deny:
            - pkg: github.com/chiidem/idempotency/ledger/internal
              desc: they are given functions to call, so that they are tested alone and without a database
    errcheck:
      exclude-functions:
        # Deferred as a safety net; after a commit it always fails.
        - (*database/sql.Tx).Rollback
        - (*github.com/jmoiron/sqlx.Tx).Rollback
    govet:
      enable:
        - nilness
        - unusedwrite
    nolintlint:
      require-explanation: true
      require-specific: true
    usetesting:
      # Clean-ups and servers outlive t.Context.
      context-background: false

  exclusions:
    presets:
      # Nothing can be done about a failed Close of a reader, or a failed print.
      - std-error-handling
    rules:
      # Test helpers read and close a response before they return it.
      - path: _test\.go
        linters: [bodyclose]
      # All of pg's rows go through collect, which checks Err where the linter cannot see it.
      - path: ledger/internal/pg/
        linters: [rowserrcheck]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
