package deployment

import (
	"context"
	"errors"
	"net/http"
	"os"
	"regexp"
	"testing"
	"time"

	"github.com/lib/pq"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/migrations"
)

var documentedGrants = regexp.MustCompile("(?s)## Grants.*?```sql(.*?)```")

func TestTheDocumentedGrantsRunEverythingAndChangeNoReceipt(t *testing.T) {
	t.Parallel()
	ctx, dsn := t.Context(), start(t, "").DSN()
	page, err := os.ReadFile("../../docs/deployment.md")
	ok(t, err)
	owner := connect(t, dsn)
	owner.MustExec(`ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM public`)
	ok(t, migrations.Up(ctx, owner.DB))
	owner.MustExec(`CREATE ROLE app LOGIN; REVOKE ALL ON SCHEMA public FROM public;` + effectsTable + `; GRANT INSERT ON effects TO app`)
	owner.MustExec(string(documentedGrants.FindSubmatch(page)[1]))

	db := connect(t, dsn+" user=app")
	ok(t, migrations.Up(ctx, db.DB))
	renewals := make(chan string, 1)
	led := open(t, db, ledger.WithLease(time.Second), ledger.WithTimeout(patience), ledger.WithObserver(func(_ context.Context, e ledger.Event) {
		if denied(e.Err) {
			t.Errorf("%s %s: %v", e.Kind, e.Name, e.Err)
		}
		if e.Name == "leases_renew" {
			select {
			case renewals <- e.Outcome:
			default:
			}
		}
	}))

	s := newShop(led)
	for _, mode := range append(modes, modes...) {
		if w := post(s, "/"+mode, mode, ""); w.Code != http.StatusOK {
			t.Fatalf("%s: %d %s", mode, w.Code, w.Body)
		}
	}
	claim, _, err := led.Claim(ctx, ledger.Request{Tenant: "global", Key: "slow", TTL: time.Hour})
	ok(t, err)
	<-renewals
	claim.Release(ctx)

	unsure := func(context.Context, ledger.Attempt) (any, error) { return nil, errors.New("timeout") }
	for key, want := range map[string]ledger.Disposition{"call": ledger.Dedup, "yes": ledger.Unknown, "no": ledger.Unknown} {
		if r, err := led.Call(ctx, ledger.Action{Tenant: "global", Key: key}, unsure); r.Disposition != want {
			t.Fatalf("%s: %q, %v", key, r.Disposition, err)
		}
	}
	ok(t, errors.Join(
		errOf(led.AllUnknowns(ctx)),
		errOf(led.Resolve(ctx, "global", "yes", ledger.Resolution{Applied: true, Reason: "asked"})),
		errOf(led.Resolve(ctx, "global", "no", ledger.Resolution{Reason: "asked"})),
		errOf(led.Receipts(ctx, ledger.Query{Tenant: "global"})),
		errOf(led.Inspect(ctx, "global", "apply")),
		errOf(led.Stats(ctx)),
		errOf(led.Sweep(ctx)),
		errOf(led.Purge(ctx, "global")),
	))

	for _, change := range []string{
		`UPDATE chiidem_receipts SET ok = false`, `DELETE FROM chiidem_receipts`, `TRUNCATE chiidem_receipts`,
		`ALTER TABLE chiidem_receipts DISABLE TRIGGER ALL`, `DROP TABLE chiidem_receipts`,
	} {
		if _, err := db.Exec(change); !denied(err) {
			t.Errorf("%s: %v", change, err)
		}
	}
}

func denied(err error) bool {
	e, ok := errors.AsType[*pq.Error](err)
	return ok && e.Code == "42501"
}

func errOf[T any](_ T, err error) error { return err }

// Who may call the definer's trigger function can attach it to a table of its own.
func TestDefaultPrivilegesGiveNoRightToErase(t *testing.T) {
	t.Parallel()
	dsn := start(t, "").DSN()
	owner := connect(t, dsn)
	owner.MustExec(`CREATE ROLE app LOGIN; ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO app;
		ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT ALL ON FUNCTIONS TO app`)
	ok(t, migrations.Up(t.Context(), owner.DB))

	db := connect(t, dsn+" user=app")
	for _, change := range []string{
		`SELECT chiidem_may_erase()`,
		`CREATE TEMP TABLE own (); CREATE TRIGGER own AFTER INSERT ON own FOR EACH ROW EXECUTE FUNCTION chiidem_queue_receipt()`,
	} {
		if _, err := db.Exec(change); !denied(err) {
			t.Errorf("%s: %v", change, err)
		}
	}
	if _, err := db.Exec(`SET LOCAL chiidem.erasing = on; DELETE FROM chiidem_receipts`); err == nil {
		t.Error("the application's role can delete receipts")
	}
}
