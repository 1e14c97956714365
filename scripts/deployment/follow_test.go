package deployment

import (
	"bytes"
	"errors"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/migrations"
)

func keysOf(page ledger.Page) string {
	var keys []string
	for _, r := range page.Receipts {
		keys = append(keys, r.Key)
	}
	return strings.Join(keys, " ")
}

// wantFeed checks what follows cursor in acme's feed, and returns the next.
func wantFeed(t *testing.T, led *ledger.Ledger, cursor, want string) string {
	t.Helper()
	page, err := led.Follow(t.Context(), "acme", cursor, 0)
	if got := keysOf(page); got != want || err != nil {
		t.Fatalf("got %q, %v; want %q", got, err, want)
	}
	return page.NextCursor
}

// client runs one of the programs that came with db's server.
func client(t *testing.T, db *sqlx.DB, stdin []byte, program string, args ...string) []byte {
	t.Helper()
	var bin string
	ok(t, db.Get(&bin, `SELECT setting FROM pg_config WHERE name = 'BINDIR'`))
	cmd := exec.CommandContext(t.Context(), filepath.Join(bin, program), args...)
	var problems bytes.Buffer
	cmd.Stdin, cmd.Stderr = bytes.NewReader(stdin), &problems
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v: %s", program, err, &problems)
	}
	return out
}

func TestCursorsSurviveARestoreUnlessItLostTheirFuture(t *testing.T) {
	t.Parallel()
	ctx, dsn := t.Context(), start(t, "").DSN()
	db := connect(t, dsn)
	ok(t, migrations.Up(ctx, db.DB))
	led := open(t, db)
	followAll := func(cursor string) string {
		page, err := led.FollowAll(ctx, cursor, 0)
		ok(t, err)
		return page.NextCursor
	}
	applyKeys(t, led, "read")
	saved, savedAll := wantFeed(t, led, "", "read"), followAll("")
	applyKeys(t, led, "unread")
	dump := client(t, db, nil, "pg_dump", "--format=custom", "--dbname", dsn)
	applyKeys(t, led, "lost")
	future, futureAll := wantFeed(t, led, saved, "unread lost"), followAll(savedAll)

	dsn = start(t, "").DSN()
	client(t, db, dump, "pg_restore", "--exit-on-error", "--dbname", dsn)
	led = open(t, connect(t, dsn))
	// The second time, the feed has grown past the lost place.
	for _, want := range []string{"unread", "unread new newer"} {
		_, err := led.Follow(ctx, "acme", future, 0)
		_, errAll := led.FollowAll(ctx, futureAll, 0)
		if !errors.Is(err, ledger.ErrCursorLost) || !errors.Is(errAll, ledger.ErrCursorLost) {
			t.Errorf("the cursors from the future: %v; %v", err, errAll)
		}
		wantFeed(t, led, saved, want)
		if page, err := led.FollowAll(ctx, savedAll, 0); keysOf(page) != want {
			t.Errorf("all tenants: %q, %v", keysOf(page), err)
		}
		applyKeys(t, led, "new", "newer")
	}
	if _, err := led.Follow(ctx, "acme", future, 0); !errors.Is(err, ledger.ErrCursorLost) {
		t.Errorf("a cursor within the new feed's length: %v", err)
	}
}

func TestTheFirstReleasesReceiptsAreFollowed(t *testing.T) {
	t.Parallel()
	page, err := restore(t, "testdata/v1.sql").Follow(t.Context(), "ac:mé", "", 0)
	if got := keysOf(page); got != "refund refund mail declined unsure" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestARoleOfTheFirstReleaseWritesAndFollowsInARenamedSchema(t *testing.T) {
	t.Parallel()
	ctx, dsn := t.Context(), start(t, "").DSN()
	owner := connect(t, dsn)
	ok(t, migrations.Up(ctx, owner.DB))
	owner.MustExec(`CREATE ROLE app LOGIN; GRANT USAGE ON SCHEMA public TO app; GRANT SELECT ON chiidem_goose_version TO app;
		GRANT SELECT, INSERT, UPDATE, DELETE ON chiidem_requests, chiidem_leases, chiidem_actions TO app;
		GRANT SELECT, INSERT ON chiidem_receipts TO app`)
	applyKeys(t, open(t, connect(t, dsn+" user=app")), "without rights on the queue")

	for current := int64(3); current >= 3; {
		ok(t, migrations.Down(ctx, owner.DB))
		var err error
		current, _, err = migrations.Status(ctx, owner.DB)
		ok(t, err)
	}
	ok(t, migrations.Up(ctx, owner.DB))
	owner.MustExec(`ALTER SCHEMA public RENAME TO "Books"; ALTER ROLE app SET search_path = "Books"`)
	led := open(t, connect(t, dsn+" user=app"))
	applyKeys(t, led, "renamed")
	var queued int
	if ok(t, owner.Get(&queued, `SELECT count(*) FROM "Books".chiidem_feed_queue`)); queued != 1 {
		t.Errorf("%d receipts are queued", queued)
	}
	wantFeed(t, led, "", "without rights on the queue renamed")
}
