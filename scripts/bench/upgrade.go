package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/migrations"
)

// firstSchemaRows fill each table of the first schema from the numbers i.
var firstSchemaRows = []string{
	`chiidem_requests (tenant, id, created_at, expires_at, lease_until, owner, status, raw_digest, canonical_digest, idempotency_key, route, request_id, header, body)
		SELECT 'old', int8send(i), now(), now() + '1 day', now(), id, 201, '', '', i, '', i, '', 'ok'`,
	`chiidem_leases (tenant, owner, lease_until) SELECT 'old', id, now() + '1 day'`,
	`chiidem_actions (tenant, idempotency_key, started_at, attempts, owner, receipt_id, raw_digest, canonical_digest, action)
		SELECT 'old', id, now(), 1, id, id, '', '', 'refund'`,
	`chiidem_receipts (tenant, id, at, ok, payload_mismatch, disposition, idempotency_key, action)
		SELECT 'old', id, now(), true, false, 'APPLIED', id, 'refund'`,
}

// upgrade migrates a full database from the first schema to the newest, under
// load. A request that fails, fails the run.
func (b *bench) upgrade(ctx context.Context) error {
	at := site{driver: b.drivers[0]}
	d, err := b.cluster.create(ctx, "chiidem", at.place)
	if err != nil {
		return err
	}
	operator, err := b.cluster.connect(libpq, d.dsn)
	if err != nil {
		return err
	}
	latest, err := b.fillFirstSchema(ctx, operator)
	if err != nil {
		return err
	}
	// Only now, since a ledger chooses its statements by the schema that it opens on.
	p, err := b.cluster.startProductOn(ctx, d, at, "chiidem")
	if err != nil {
		return err
	}
	fmt.Fprintf(b.out, "\n| With %s rows in each table | Requests | Slowest |\n|---|--:|--:|\n", thousands(b.records))
	for _, migrate := range []bool{false, true} {
		name := "On schema 1"
		times, err := loadDuring(p.contender, func() error {
			time.Sleep(2 * b.length)
			defer time.Sleep(2 * b.length)
			if !migrate {
				return ctx.Err()
			}
			start := time.Now()
			err := migrations.Up(ctx, operator.DB)
			name = fmt.Sprintf("Around the upgrade to %d, which took %s", latest, milliseconds(time.Since(start)))
			return err
		})
		if err != nil {
			return err
		}
		fmt.Fprintf(b.out, "| %s | %s | %s |\n", name, thousands(len(times)), milliseconds(slices.Max(times)))
	}
	return nil
}

func (b *bench) fillFirstSchema(ctx context.Context, db *sqlx.DB) (latest int64, err error) {
	version, latest, err := migrations.Status(ctx, db.DB)
	for ; err == nil && version > 1; version-- {
		err = migrations.Down(ctx, db.DB)
	}
	errs := make([]error, len(firstSchemaRows))
	var wg sync.WaitGroup
	for i, rows := range firstSchemaRows {
		wg.Go(func() {
			_, errs[i] = db.ExecContext(ctx, fmt.Sprintf(`INSERT INTO %s
				FROM (SELECT i, lpad(to_hex(i), 32, '0')::uuid AS id FROM generate_series(1::bigint, %d) i) numbers`, rows, b.records))
		})
	}
	wg.Wait()
	return latest, errors.Join(err, errors.Join(errs...))
}

// loadDuring sends every kind of write until wait returns, and gives each request's time.
func loadDuring(to contender, wait func() error) ([]time.Duration, error) {
	mix := []work{newKeys, applies, {path: "/call", header: "Action"}, {path: "/insert", header: keyHeader}}
	loading, stop := context.WithCancel(context.Background())
	times, errs := make([][]time.Duration, connections), make([]error, connections)
	var wg sync.WaitGroup
	for i := range connections {
		wg.Go(func() {
			conn, err := net.Dial("tcp", to.addr)
			if errs[i] = err; err != nil {
				return
			}
			defer conn.Close()
			for c := (&client{conn: conn, reader: bufio.NewReader(conn)}); errs[i] == nil && (loading.Err() == nil || times[i] == nil); {
				start := time.Now()
				errs[i] = c.post(&mix[i%len(mix)], lastRequest.Add(1))
				times[i] = append(times[i], time.Since(start))
			}
		})
	}
	err := wait()
	stop()
	wg.Wait()
	return slices.Concat(times...), errors.Join(err, errors.Join(errs...))
}
