// Command mutants removes, one at a time, every owner, liveness and expiry
// predicate from the ledger's statements, and requires the test that table.go
// names for it to fail. Run it from the module's root; it changes no file there.
//
//	mutants [regexp]
//
// A predicate that the table lacks is an error. So is a build that fails, and a
// test that fails without its mutant, as it does when the SQL is invalid.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"strings"
)

const (
	ledgerDir = "ledger"
	storeDir  = "ledger/internal/store"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, os.Args[1:], os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "mutants:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, out io.Writer) error {
	only, err := regexp.Compile(strings.Join(args, " "))
	if err != nil {
		return err
	}
	source, mutants, err := prepare()
	if err != nil {
		return err
	}
	if mutants = slices.DeleteFunc(mutants, func(m mutant) bool { return !only.MatchString(m.name) }); len(mutants) == 0 {
		return fmt.Errorf("no mutant matches %q", only)
	}
	var s suite
	defer s.close()
	if err := s.open(ctx, source, mutants); err != nil {
		return err
	}
	survivors := 0
	for _, m := range mutants {
		caught, err := s.catches(ctx, m)
		if err != nil {
			return err
		}
		verdict := "caught  "
		if !caught {
			verdict, survivors = "SURVIVED", survivors+1
		}
		fmt.Fprintf(out, "%s  %s (%s)\n", verdict, m.name, m.test)
	}
	if survivors > 0 {
		return fmt.Errorf("%d of %d survived", survivors, len(mutants))
	}
	fmt.Fprintf(out, "All %d were caught.\n", len(mutants))
	return nil
}

// mutant is one change, and the test that must fail under it.
type mutant struct{ name, test string }

// prepare reads the source, and returns it with every mutant built in.
func prepare() (overlay, []mutant, error) {
	store, storeErr := readPackage(storeDir)
	ledger, ledgerErr := readPackage(ledgerDir)
	sites, err := findSites(store)
	if err := errors.Join(storeErr, ledgerErr, err); err != nil {
		return nil, nil, err
	}
	mutants, err := match(sites, catches)
	source := overlay{}
	source.addSites(store, sites)
	for _, m := range codeMutants {
		err = errors.Join(err, source.addCode(slices.Concat(ledger, store), m))
		mutants = append(mutants, mutant{m.name, m.test})
	}
	return source, mutants, err
}

// match returns the table's mutants, if it has one for each site and none besides.
func match(sites []site, table []catch) (mutants []mutant, err error) {
	wanting := map[string]bool{}
	for _, s := range sites {
		wanting[s.name] = true
	}
	for _, c := range table {
		for i, name := range slices.Concat(c.always, c.never) {
			if _, exists := wanting[name]; !exists {
				err = errors.Join(err, fmt.Errorf("table.go names %q, which the source does not have", name))
			}
			change := " is always true"
			if wanting[name] = false; i >= len(c.always) {
				change = " is never true"
			}
			mutants = append(mutants, mutant{name + change, c.test})
		}
	}
	for _, s := range sites {
		if wanting[s.name] {
			err = errors.Join(err, fmt.Errorf("%q in %s has no mutant in table.go", s.name, s.file.path))
		}
	}
	return mutants, err
}
