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

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
