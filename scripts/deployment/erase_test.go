package deployment

import (
	"context"
	"errors"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/migrations"
)

var bothRolesGrants = regexp.MustCompile("(?s)## Grants.*?```sql(.*?)```.*?```sql(.*?)```")

func applyKeys(t *testing.T, led *ledger.Ledger, keys ...string) {
	t.Helper()
	for _, key := range keys {
		ok(t, errOf(led.Apply(t.Context(), ledger.Action{Tenant: "acme", Key: key}, func(context.Context, *sqlx.Tx) (any, error) { return key, nil })))
	}
}

func TestOnlyTheOperatorsRoleErasesPrunesAndRemoves(t *testing.T) {
	t.Parallel()
	ctx, dsn := t.Context(), start(t, "").DSN()
	page, err := os.ReadFile("../../docs/deployment.md")
	ok(t, err)
	owner, grants := connect(t, dsn), bothRolesGrants.FindStringSubmatch(string(page))
	ok(t, migrations.Up(ctx, owner.DB))
	owner.MustExec(`CREATE ROLE app LOGIN; CREATE ROLE operator LOGIN; CREATE ROLE lavish LOGIN;
		GRANT ALL ON ALL TABLES IN SCHEMA public TO lavish;` + grants[1] + grants[2])

	everything := func(led *ledger.Ledger, dryRun bool) (counts [3]int, errs [3]error) {
		counts[0], errs[0] = led.Erase(ctx, ledger.Erasure{Tenant: "acme", Reason: "asked", DryRun: dryRun})
		counts[1], errs[1] = led.Prune(ctx, ledger.Pruning{AllTenants: true, Before: time.Now(), DryRun: dryRun})
		counts[2], errs[2] = led.RemoveTenant(ctx, ledger.Removal{Tenant: "acme", DryRun: dryRun})
		return counts, errs
	}
	app := open(t, connect(t, dsn+" user=app"))
	applyKeys(t, app, "a", "a")
	wantFeed(t, app, "", "a a")
	ok(t, errOf(app.FollowAll(ctx, "", 0)))
	for _, role := range []string{"app", "lavish"} {
		db := connect(t, dsn+" user="+role)
		_, errs := everything(open(t, db), false)
		for _, err := range errs {
			if !denied(err) || errors.Is(err, ledger.ErrUnavailable) || !strings.Contains(err.Error(), "operator's grants") {
				t.Errorf("%s: %v", role, err)
			}
		}
		for _, change := range []string{`UPDATE chiidem_receipts SET result = NULL`, `DELETE FROM chiidem_receipts`} {
			if _, err := db.Exec(`SET LOCAL chiidem.erasing = on;` + change); err == nil {
				t.Errorf("%s ran %s", role, change)
			}
		}
	}
	if counts, errs := everything(app, true); counts != [3]int{2, 1, 3} || errs != [3]error{} {
		t.Errorf("a dry run: %v, %v", counts, errs)
	}

	db := connect(t, dsn+" user=operator")
	if _, err := db.Exec(`DELETE FROM chiidem_receipts`); err == nil || !strings.Contains(err.Error(), "append-only") {
		t.Errorf("a slip of the operator's: %v", err)
	}
	if counts, errs := everything(open(t, db), false); counts != [3]int{2, 1, 2} || errs != [3]error{} {
		t.Errorf("the operator: %v, %v", counts, errs)
	}
}
