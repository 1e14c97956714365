package main

import (
	"context"
	"fmt"
	"strconv"

	"github.com/chiidem/idempotency/ledger"
)

func release(ctx context.Context, j *job) error {
	if err := j.open(ctx); err != nil {
		return err
	}
	released, err := j.ledger.ReleaseKey(ctx, j.flags["tenant"], j.key)
	if err == nil && released == 0 {
		return fmt.Errorf("no request is held under the key %q; 'ledgerctl show' tells where it stands", j.key)
	}
	return j.tally("Released", released, "request", err)
}

func forget(ctx context.Context, j *job) error {
	if err := j.open(ctx); err != nil {
		return err
	}
	deleted, err := j.ledger.Forget(ctx, j.flags["tenant"], j.key)
	if err == nil && deleted == 0 {
		return fmt.Errorf("no response is stored under the key %q; 'ledgerctl show' tells where it stands", j.key)
	}
	return j.tally("Deleted", deleted, "stored response", err)
}

func sweep(ctx context.Context, j *job) error {
	if err := j.open(ctx); err != nil {
		return err
	}
	deleted, err := j.ledger.Sweep(ctx)
	return j.tally("Deleted", deleted, "expired request", err)
}

func purge(ctx context.Context, j *job) error {
	if err := j.open(ctx); err != nil {
		return err
	}
	deleted, err := j.ledger.Purge(ctx, j.flags["tenant"])
	return j.tally("Deleted", deleted, "request", err)
}

// tally tells what was done even when the work stopped early. A batch that was
// under way then may still have committed.
func (j *job) tally(verb string, n int, noun string, err error) error {
	switch {
	case err == nil:
		fmt.Fprintf(j.out, "%s %s.\n", verb, plural(n, noun))
	case n > 0:
		fmt.Fprintf(j.out, "%s at least %s before stopping.\n", verb, plural(n, noun))
	}
	return err
}

var statsLayout = layout[ledger.TableStats]{
	table: columns[ledger.TableStats]{
		[]string{"TABLE", "ROWS", "SIZE"},
		func(s ledger.TableStats) []string {
			return []string{s.Table, strconv.FormatInt(s.Rows, 10), size(s.Bytes)}
		},
	},
	csv: columns[ledger.TableStats]{
		[]string{"table", "rows", "bytes"},
		func(s ledger.TableStats) []string {
			return []string{s.Table, strconv.FormatInt(s.Rows, 10), strconv.FormatInt(s.Bytes, 10)}
		},
	},
}

func stats(ctx context.Context, j *job) error {
	if err := j.open(ctx); err != nil {
		return err
	}
	tables, err := j.ledger.Stats(ctx)
	if err != nil {
		return err
	}
	return newList(j, statsLayout).print(tables...)
}
