package deployment

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/migrations"
)

// pair is a primary with a synchronous standby.
type pair struct {
	dsn        string // names both
	primaryDir string
	standby    *sqlx.DB
}

func startPair(t *testing.T) pair {
	primaryDir, standbyDir := t.TempDir(), t.TempDir()
	first := start(t, primaryDir)
	db := connect(t, first.DSN())
	ok(t, migrations.Up(t.Context(), db.DB))
	db.MustExec(effectsTable)
	db.MustExec(`ALTER SYSTEM SET synchronous_standby_names = '*'`)
	ok(t, first.Close())

	// A copy of a stopped server is a base backup, and needs no pg_basebackup.
	data := filepath.Join(standbyDir, "postgres")
	ok(t, exec.Command("cp", "-Rp", filepath.Join(primaryDir, "postgres"), data).Run())
	ok(t, os.WriteFile(filepath.Join(data, "data", "standby.signal"), nil, 0o666))
	primary, standby := start(t, primaryDir), start(t, standbyDir)
	p := pair{primaryDir: primaryDir, standby: connect(t, standby.DSN())}
	p.standby.MustExec(`ALTER SYSTEM SET primary_conninfo = '` + primary.DSN() + `'`)
	p.standby.MustExec(`ALTER SYSTEM RESET synchronous_standby_names`)
	p.standby.MustExec(`SELECT pg_reload_conf()`)
	db = connect(t, primary.DSN())
	until(t, "the standby is synchronous", func() (synchronous bool) {
		ok(t, db.Get(&synchronous, `SELECT EXISTS (SELECT FROM pg_stat_replication WHERE sync_state = 'sync')`))
		return synchronous
	})

	host := func(dsn string) string { return strings.TrimPrefix(strings.Fields(dsn)[0], "host=") }
	p.dsn = fmt.Sprintf("%s host=%s,%s port=5432,5432 target_session_attrs=read-write",
		primary.DSN(), host(primary.DSN()), host(standby.DSN()))
	return p
}

func (p pair) killPrimary(t *testing.T) {
	file, err := os.ReadFile(filepath.Join(p.primaryDir, "postgres", "data", "postmaster.pid"))
	ok(t, err)
	pid, err := strconv.Atoi(strings.Fields(string(file))[0])
	ok(t, err)
	process, err := os.FindProcess(pid)
	ok(t, err)
	ok(t, process.Kill())
}

func TestAFailoverLosesAndRepeatsNothingAcknowledged(t *testing.T) {
	t.Parallel()
	const clients, eachSide = 24, 600
	p := startPair(t)
	s := newShop(open(t, connect(t, p.dsn), ledger.WithLease(2*time.Second)))

	var answers sync.Map
	var acknowledged, refused atomic.Int64
	var wg sync.WaitGroup
	load, stop := context.WithCancel(t.Context())
	finish := sync.OnceFunc(func() { stop(); wg.Wait() })
	defer finish()
	deadline := time.Now().Add(patience)
	for client := range clients {
		wg.Go(func() {
			mode := modes[client%len(modes)]
			for n := 0; load.Err() == nil; n++ {
				key := fmt.Sprint(mode, "-", client, "-", n)
				w := post(s, "/"+mode, key, "")
				for ; w.Code != http.StatusOK; w = post(s, "/"+mode, key, "") {
					if refused.Add(1); time.Now().After(deadline) {
						t.Errorf("%s is stuck: %d %s", key, w.Code, w.Body)
						return
					}
					time.Sleep(50 * time.Millisecond)
				}
				answers.Store([2]string{mode, key}, w.Body.String())
				acknowledged.Add(1)
			}
		})
	}

	until(t, "the load is under way", func() bool { return acknowledged.Load() >= eachSide })
	p.killPrimary(t)
	until(t, "clients feel the outage", func() bool { return refused.Load() >= clients })
	before := acknowledged.Load()
	p.standby.MustExec(`SELECT pg_promote()`)
	until(t, "the standby serves", func() bool { return acknowledged.Load() >= before+eachSide })
	finish()

	want := map[string]int{}
	for op, answer := range answers.Range {
		mode, key := op.([2]string)[0], op.([2]string)[1]
		want[mode]++
		until(t, key+" is answered again", func() bool {
			w := post(s, "/"+mode, key, "")
			if w.Code == http.StatusOK && w.Body.String() != answer {
				t.Errorf("%s was answered %s, and now %s", key, answer, w.Body)
			}
			return w.Code == http.StatusOK
		})
	}
	var effects struct{ Rows, Names int }
	ok(t, p.standby.Get(&effects, `SELECT count(*) AS rows, count(DISTINCT name) AS names FROM effects`))
	if n := want["transaction"] + want["apply"]; effects.Rows != n || effects.Names != n {
		t.Errorf("%d operations left %+v", n, effects)
	}
	sent := 0
	for _, ids := range s.mail {
		sent += len(ids)
	}
	if n := want["call"]; sent != n || len(s.mail) != n {
		t.Errorf("%d calls sent %d messages under %d keys", n, sent, len(s.mail))
	}
	until(t, "each action has one APPLIED receipt", func() bool {
		var applied int
		ok(t, p.standby.Get(&applied, `SELECT count(*) FROM chiidem_receipts WHERE disposition = 'APPLIED'`))
		return applied == want["apply"]+want["call"]
	})
	t.Logf("%d operations before the kill, %d in all, %d refusals", before, acknowledged.Load(), refused.Load())
}
