package main

import (
	"context"
	"fmt"
)

type tenant struct {
	Name string `json:"tenant"`
}

var tenantLayout = layout[tenant]{
	table: columns[tenant]{[]string{"TENANT"}, func(t tenant) []string { return []string{t.Name} }},
	csv:   columns[tenant]{[]string{"tenant"}, func(t tenant) []string { return []string{t.Name} }},
}

func listTenants(ctx context.Context, j *job) error {
	limit, err := j.flags.limit()
	if err != nil {
		return err
	}
	if err := j.open(ctx); err != nil {
		return err
	}
	list := newList(j, tenantLayout)
	for name, err := range j.ledger.Tenants(ctx) {
		if err == nil {
			err = list.print(tenant{name})
		}
		j.progress.add(1)
		if limit--; err != nil || limit == 0 {
			return err
		}
	}
	return list.print() // the heading, if there was none
}

// noteUnknownTenant tells a misspelt tenant from one with nothing to show. It is
// only a hint, so a failure to find out is none of the command's.
func (j *job) noteUnknownTenant(ctx context.Context) {
	if has, err := j.ledger.HasTenant(ctx, j.flags["tenant"]); err == nil && !has {
		j.note(fmt.Sprintf("tenant %q has no records at all; 'ledgerctl tenants' lists those that do", j.flags["tenant"]))
	}
}
