package conventions_test

import (
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

func TestFibric(t *testing.T) {
	t.Parallel()
	a := newAPI(t, fibric)
	envelope := func(code string) members {
		return members{
			".error.type": "conflict_error", ".error.code": code, ".error.message": someText,
			".error.doc_url": docs + code, ".error.request_id": requestID,
		}
	}
	finish := a.start(call{key: key})
	a.send(call{key: key}).is(409).has("Retry-After", "2").says(envelope("idempotency_in_progress"))
	finish()
	a.send(call{key: key, body: reordered}).is(200).from(1).has(replayMark, "true")
	a.send(call{key: key, body: different}).is(409).says(envelope("idempotency_conflict"))
	a.send(call{key: key, path: "/refunds"}).is(201).from(2)

	a.answerNext(404)
	a.send(call{key: "refused"}).is(404)
	a.send(call{key: "refused"}).is(404).has(replayMark, "true")
}

func TestFullStackHero(t *testing.T) {
	t.Parallel()
	led := newLedger(t)
	a := serve(t, led, orGlobal(tenantOf), fullStackHero)

	a.send(call{key: key}).is(201).from(1)
	a.send(call{key: key, body: different}).is(201).from(1).has(replayMark, "true")
	for _, method := range []string{"PUT", "PATCH", "DELETE"} {
		a.send(call{key: key, path: "/refunds", method: method}).from(1)
	}
	a.send(call{key: key, path: "/plain"}).from(2)
	a.send(call{key: key, path: "/plain"}).from(3)

	a.send(call{key: key, anonymous: true}).is(201).from(4)
	a.send(call{key: key, tenant: "global"}).from(4)

	a.send(call{key: strings.Repeat("k", 129)}).is(400)
	a.send(call{key: strings.Repeat("k", 128)}).is(201).from(5)

	if deleted, err := led.Purge(t.Context(), "acme"); deleted != 2 || err != nil {
		t.Fatalf("Purge = %d, %v, want acme's 2 records", deleted, err)
	}
	a.send(call{key: key}).from(6)
	a.send(call{key: key, anonymous: true}).from(4)
}

func TestUUIDAnd422(t *testing.T) {
	t.Parallel()
	a := newAPI(t, uuidAnd422)
	fault := func(code string) members {
		return members{
			".fault.faultId": someText, ".fault.traceId": requestID,
			".fault.errors.0.errorCode": code, ".fault.errors.0.description": someText,
		}
	}
	upper := strings.ToUpper(key)
	for _, bad := range []string{"order-1", key[1:], strings.ReplaceAll(key, "-", "")} {
		a.send(call{key: bad}).is(400).says(fault("INVALID_PARAMETER"))
	}
	finish := a.start(call{key: key})
	a.send(call{key: upper}).is(409).has(keyHeader, upper).says(fault("IDEMPOTENCY_IN_PROGRESS"))
	finish()
	a.send(call{key: upper}).is(201).from(1).has(keyHeader, upper)
	a.send(call{key: key, body: different}).is(422).has(keyHeader, key).says(fault("IDEMPOTENCY_CONFLICT"))
	a.send(call{key: key, path: "/refunds"}).from(2).has(keyHeader, key)
}

func TestAppstrate(t *testing.T) {
	t.Parallel()
	a := newAPI(t, appstrate)
	problem := func(kind string) members {
		return members{
			".type": docs + kind, ".title": "Conflict", ".status": 409.0,
			".code": "conflict", ".detail": someText, ".requestId": requestID,
		}
	}
	for i, method := range []string{"POST", "PUT", "PATCH", "DELETE"} {
		a.send(call{key: key, method: method}).is(201).from(i + 1)
		a.send(call{key: key, method: method}).is(201).from(i + 1)
		a.send(call{key: key, method: method, body: reordered}).is(409).
			has("Content-Type", "application/problem+json").says(problem("idempotency_conflict"))
	}
	a.send(call{key: key, method: "GET"}).from(5)
	a.send(call{key: key, method: "GET"}).from(6)
	a.start(call{key: "slow"})
	a.send(call{key: "slow"}).is(409).says(problem("idempotency_in_progress"))
}

func TestAppstrateRunsWithoutItsStore(t *testing.T) {
	t.Parallel()
	warnings := make(lines, 16)
	led, db := ledgertest.New(t, ledger.WithLogger(slog.New(slog.NewTextHandler(warnings, nil))), ledger.WithSweepInterval(0))
	a, strict := serve(t, led, tenantOf, appstrate), serve(t, led, tenantOf, nil)
	if _, err := db.ExecContext(t.Context(), "DROP TABLE chiidem_requests"); err != nil {
		t.Fatal(err)
	}
	a.send(call{key: key}).is(201).from(1)
	select {
	case line := <-warnings:
		if !strings.Contains(line, "WARN") || !strings.Contains(line, "unprotected") {
			t.Errorf("the log has %s", line)
		}
	case <-time.After(time.Minute):
		t.Error("nothing was logged")
	}
	a.send(call{key: key}).is(201).from(2).has(replayMark, "")
	strict.send(call{key: key}).is(503)
}

type lines chan string

func (l lines) Write(line []byte) (int, error) {
	l <- string(line)
	return len(line), nil
}

func TestStrictPayments(t *testing.T) {
	t.Parallel()
	a := newAPI(t, strictPayments)
	finish := a.start(call{key: key})
	a.send(call{key: key}).is(409).says(members{".error": "request_in_progress", ".message": someText})
	finish()
	a.send(call{key: key, body: `{"sent_at":"noon",` + reordered[1:]}).is(201).from(1)
	for _, change := range [][2]string{{"10.50", "10.51"}, {"EUR", "USD"}, {"d1", "d2"}} {
		a.send(call{key: key, body: strings.Replace(payment, change[0], change[1], 1)}).is(409).
			says(members{".error": "idempotency_key_reuse", ".message": someText})
	}
	a.send(call{key: key, body: `{"amountCents":1000000,` + payment[1:]}).is(409)
	a.send(call{key: key, path: "/refunds"}).is(409).says(members{".error": "idempotency_key_reuse", ".message": someText})

	a.send(call{key: key, method: "PATCH"}).from(2)
	a.send(call{key: key, method: "PATCH"}).from(3)

	for _, status := range []int{303, 402, 500} {
		a.answerNext(status)
		a.send(call{key: "declined"}).is(status).has(replayMark, "")
	}
	a.send(call{key: "declined"}).is(201).from(7)
}

func TestIETFDraft(t *testing.T) {
	t.Parallel()
	a := newAPI(t, ietfDraft)
	refused := func(r reply, status int, code string) {
		t.Helper()
		r.is(status).has("Content-Type", "application/problem+json").says(members{
			".type": docs + code, ".title": http.StatusText(status), ".status": float64(status),
			".detail": someText, ".code": code, ".request_id": requestID,
		})
	}
	const quoted = `"` + key + `"`
	refused(a.send(call{}), 400, "idempotency_key_required")
	refused(a.send(call{key: `"` + key}), 400, "invalid_parameter")
	finish := a.start(call{key: quoted})
	refused(a.send(call{key: quoted}), 409, "idempotency_in_progress")
	finish()
	refused(a.send(call{key: quoted, body: different}), 422, "idempotency_conflict")
	a.send(call{key: quoted}).is(201).from(1).has(keyHeader, quoted)
	a.send(call{key: key}).is(201).from(1)
	a.send(call{method: "GET"}).from(2)
}

func TestStripe(t *testing.T) {
	t.Parallel()
	a := newAPI(t, impatient(stripe))
	const marker, shouldRetry = "Idempotent-Replayed", "Stripe-Should-Retry"
	envelope := func(code string) members {
		return members{".error.type": "idempotency_error", ".error.code": code, ".error.message": someText, ".error.request_id": requestID}
	}
	finish := a.start(call{key: key})
	a.send(call{key: key}).is(409).has(shouldRetry, "true").says(envelope("idempotency_key_in_use"))
	finish()
	a.send(call{key: key}).is(201).from(1).has(marker, "true").has(replayMark, "").has(shouldRetry, "").has("Request-Id", requestID)
	a.send(call{key: key, body: different}).is(400).has(shouldRetry, "false").says(envelope("idempotency_conflict"))
	a.send(call{key: key, path: "/refunds"}).is(400).says(envelope("idempotency_conflict"))

	a.answerNext(500)
	a.send(call{key: "broken"}).is(500).has(marker, "")
	a.send(call{key: "broken"}).is(500).has(marker, "true").has(shouldRetry, "false")

	a.failNext(errors.New("out of order"))
	a.send(call{key: "failed"}).is(500).has(shouldRetry, "false")
	if r := a.send(call{key: "failed"}).is(500).has(marker, "true"); strings.Contains(r.body, "Retry") {
		t.Errorf("a stored error invites a retry: %s", r.body)
	}

	a.failNext(ledger.ErrUnavailable)
	a.send(call{key: "outage"}).is(503).has(shouldRetry, "true")
	a.send(call{key: "outage"}).is(201).from(5)
}

func TestStripeV2(t *testing.T) {
	t.Parallel()
	led, db := ledgertest.New(t, ledger.WithLogger(slog.New(slog.DiscardHandler)))
	a := serve(t, led, tenantOf, stripeV2)
	for i, method := range []string{"POST", "DELETE"} {
		a.send(call{key: key, method: method}).is(201).from(i + 1)
		a.send(call{key: key, method: method}).is(201).from(i+1).has("Idempotent-Replayed", "true")
	}
	a.answerNext(402)
	a.send(call{key: "failed"}).is(402)
	a.failNext(errors.New("out of order"))
	a.send(call{key: "failed"}).is(500).has("Stripe-Should-Retry", "true")
	a.send(call{key: "failed"}).is(201).from(5)

	var kept int
	if err := db.Get(&kept, `SELECT count(*) FROM chiidem_requests WHERE expires_at = created_at + interval '720 hours'`); err != nil || kept != 3 {
		t.Errorf("%d records are kept for 30 days (%v), want 3", kept, err)
	}
}
