package main

import (
	"strings"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

func TestReleaseFreesOnlyADeadOwnersKey(t *testing.T) {
	w := newWorld(t)
	w.request("acme", "done")
	w.claim("acme", "dead")
	w.db.MustExec(`UPDATE chiidem_requests SET lease_until = 'epoch'`)
	w.claim("acme", "running")
	w.says(w.ctl("show", "--tenant", "acme", "dead"), "req-1 unknown")

	w.fails(exitUsage, "needs --yes", "release", "--tenant", "acme", "dead")
	w.fails(exitFailure, "no request is held", "release", "--tenant", "acme", "done", "--yes")
	w.fails(exitFailure, "no request is held", "release", "--tenant", "acme", "running", "--yes")
	w.wantRows("chiidem_requests", 3)
	w.says(w.ctl("release", "--tenant", "acme", "dead", "--yes"), "Released 1 request.")
	w.claim("acme", "dead")
}

func TestForgetDeletesOnlyOneKeysStoredResponses(t *testing.T) {
	w := newWorld(t)
	w.request("acme", "k")
	elsewhere, _, err := w.led.Claim(w.Context(), ledger.Request{Tenant: "acme", Key: "k", Scope: "POST /notes", TTL: time.Hour})
	w.ok(err)
	w.ok(elsewhere.Save(w.Context(), ledger.Response{Status: 200, Withheld: true}))
	w.request("acme", "k2")
	w.request("other", "k")
	w.claim("acme", "held")
	w.db.MustExec(`UPDATE chiidem_requests SET lease_until = 'epoch'`)
	w.claim("acme", "running")
	w.call(refund("k"), nil)

	w.fails(exitUsage, "needs --yes", "forget", "--tenant", "acme", "k")
	w.fails(exitUsage, "needs --tenant", "forget", "k", "--yes")
	w.fails(exitUsage, "key is empty", "forget", "--tenant", "acme", "", "--yes")
	for _, key := range []string{"held", "running", "absent", "%"} {
		w.fails(exitFailure, "no response is stored", "forget", "--tenant", "acme", key, "--yes")
	}
	w.wantRows("chiidem_requests", 6)
	w.says(w.ctl("forget", "--tenant", "acme", "k", "--yes"), "Deleted 2 stored responses.")
	w.wantRows("chiidem_requests", 4)
	w.claim("acme", "k")
	if r := w.call(refund("k"), nil); r.Disposition != ledger.Dedup {
		t.Errorf("the action of the same key is %s", r.Disposition)
	}
}

func TestSweepDeletesOnlyExpiredRequests(t *testing.T) {
	w := newWorld(t)
	w.request("acme", "old")
	w.request("other", "old")
	w.db.MustExec(`UPDATE chiidem_requests SET expires_at = 'epoch'`)
	w.request("acme", "new")
	w.says(w.ctl("sweep"), "Deleted 2 expired requests.")
	w.wantRows("chiidem_requests WHERE idempotency_key = 'new'", 1)
	w.says(w.ctl("sweep"), "Deleted 0 expired requests.")
}

func TestPurgeDeletesOneTenantsFinishedRequests(t *testing.T) {
	w := newWorld(t)
	w.request("acme", "a")
	w.request("acme", "b")
	w.claim("acme", "running")
	w.request("other", "a")
	w.call(refund("a"), nil)

	w.fails(exitUsage, "needs --yes", "purge", "--tenant", "acme")
	w.fails(exitUsage, "needs --tenant", "purge", "--yes")
	w.wantRows("chiidem_requests", 4)
	w.says(w.ctl("purge", "--tenant", "acme", "--yes"), "Deleted 2 requests.")
	w.wantRows("chiidem_requests WHERE tenant = 'other' OR idempotency_key = 'running'", 2)
	w.wantRows("chiidem_receipts", 1)
}

func TestStatsMeasuresEveryTable(t *testing.T) {
	w := newWorld(t)
	w.seed(7)
	w.request("acme", "a")
	w.says(w.ctl("stats"), "TABLE ROWS SIZE chiidem_requests 1 ", "KiB chiidem_leases 0 ", "chiidem_actions 0 ", "chiidem_receipts 7 ")
	w.says(w.ctl("stats", "--format", "csv"), "table,rows,bytes chiidem_requests,1,")
	if receipts := decode[ledger.TableStats](w, "stats")[3]; receipts.Rows != 7 || receipts.Bytes < 8192 {
		t.Errorf("got %+v", receipts)
	}
}

func TestMigrateGoesDownOnlyWhenConfirmedAndUpAgain(t *testing.T) {
	w := newWorld(t)
	w.seed(1)
	w.says(w.ctl("migrate", "status"), "the latest")
	w.fails(exitUsage, "drops every receipt", "migrate", "down")
	w.fails(exitUsage, "takes no value", "migrate", "down", "--yes=false")
	w.wantRows("chiidem_receipts", 1)

	for !strings.Contains(w.ctl("migrate", "down", "--yes"), "version 0 ") {
		w.says(w.ctl("migrate", "status"), "migrate up")
	}
	w.fails(exitFailure, "no migration is applied", "migrate", "down", "--yes")
	w.fails(exitFailure, "ledgerctl migrate up", "stats")
	w.says(w.ctl("migrate", "up"), "the latest")
	w.wantRows("chiidem_receipts", 0)

	w.db.MustExec(`INSERT INTO chiidem_goose_version (version_id, is_applied) VALUES (999, true)`)
	w.says(w.ctl("migrate", "status"), "version 999, newer than this release")
}

func TestDistributeSpreadsTheTablesOrSaysThatCitusIsMissing(t *testing.T) {
	w := newWorld(t)
	var citus bool
	w.ok(w.db.Get(&citus, `SELECT EXISTS (SELECT FROM pg_extension WHERE extname = 'citus')`))
	if !citus {
		w.fails(exitFailure, "has no Citus", "migrate", "distribute")
		return
	}
	w.ctl("migrate", "down", "--yes")
	w.ctl("migrate", "up")
	w.says(w.ctl("migrate", "distribute", "--dsn", w.dsn+" citus.shard_count=2"), "distributed by tenant")
	w.wantRows("pg_dist_partition WHERE logicalrelid = 'chiidem_receipts'::regclass", 1)
}
