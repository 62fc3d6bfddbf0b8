version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - gocritic
    - gosec
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usetesting
    - wastedassign
  settings:
    gosec:
      excludes:
        - G104 # errcheck reports unchecked errors, and knows which calls cannot fail.
        - G304 # Reading the files that the operator names is the job.
        - G602 # It takes slices whose length was just checked for empty, and not on every run.
    nolintlint:
      allow-unused: true # Some of gosec's findings come and go between runs.
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # Tests hold made-up secrets, seeded randomness and commands of their own.
      - path: _test\.go
        linters: [gosec]

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/trustmesh/trustmesh]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
