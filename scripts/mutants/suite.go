package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/chiidem/idempotency/ledger/localpg"
)

// suite is the tests of the ledger and its store, built on the mutated source.
type suite struct {
	dir       string
	server    *localpg.Server
	packageOf map[string]string // by test
}

// open builds the suite, and has each mutant's test pass with no mutant switched on.
func (s *suite) open(ctx context.Context, source overlay, mutants []mutant) (err error) {
	if s.dir, err = os.MkdirTemp("", "chiidem-mutants-"); err != nil {
		return err
	}
	list, err := source.write(s.dir)
	if err != nil {
		return err
	}
	build := exec.CommandContext(ctx, "go", "test", "-overlay", list, "-vet=off", "-c", "-o", s.dir, "./"+ledgerDir, "./"+storeDir)
	if output, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("the mutated source does not compile: %w\n%s", err, output)
	}
	if s.server, err = localpg.Start(ctx, ""); err != nil {
		return err
	}
	var tests []string
	for _, m := range mutants {
		tests = append(tests, m.test)
	}
	tests, s.packageOf = slices.Compact(tests), map[string]string{}
	for _, pkg := range []string{ledgerDir, storeDir} {
		output, err := s.test(ctx, pkg, strings.Join(tests, "|"), "")
		if err != nil {
			return fmt.Errorf("tests fail without a mutant: %w\n%s", err, output)
		}
		for _, test := range tests {
			if strings.Contains(output, "--- PASS: "+test+" ") {
				s.packageOf[test] = pkg
			}
		}
	}
	if i := slices.IndexFunc(tests, func(test string) bool { return s.packageOf[test] == "" }); i >= 0 {
		return fmt.Errorf("there is no test %s", tests[i])
	}
	return nil
}

// catches runs m's test under m.
func (s *suite) catches(ctx context.Context, m mutant) (bool, error) {
	output, err := s.test(ctx, s.packageOf[m.test], m.test, m.name)
	if err != nil && !isVerdict(output, m.test) {
		return false, fmt.Errorf("%s: %s came to no verdict: %w\n%s", m.name, m.test, err, output)
	}
	return err != nil, nil
}

// isVerdict reports whether test failed by its own checks, and not for want of a
// database, in a panic, or on a statement that the server refused.
func isVerdict(output, test string) bool {
	return strings.Contains(output, "--- FAIL: "+test+" ") && !slices.ContainsFunc([]string{"ledgertest:", "panic:", "pq: ", "SQLSTATE"},
		func(mishap string) bool { return strings.Contains(output, mishap) })
}

func (s *suite) test(ctx context.Context, pkg, tests, mutant string) (string, error) {
	cmd := exec.CommandContext(ctx, filepath.Join(s.dir, filepath.Base(pkg)+".test"), "-test.v", "-test.timeout=5m", "-test.run=^("+tests+")$")
	cmd.Dir, cmd.Env = pkg, append(os.Environ(), "TEST_DATABASE_URL="+s.server.DSN(), switchVariable+"="+mutant)
	output, err := cmd.CombinedOutput()
	return string(output), err
}

func (s *suite) close() {
	if s.server != nil {
		_ = s.server.Close() // had it died, the tests would have said so
	}
	_ = os.RemoveAll(s.dir) // it is the system's temporary folder that would stay untidy
}
