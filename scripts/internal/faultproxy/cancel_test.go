package faultproxy_test

import (
	"errors"
	"net"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

// Behind PgBouncer 1.18, a hang-up that the proxy passed on would end the pooler.
func TestACancelRequestOutlivesItsSender(t *testing.T) {
	r := newRig(t)
	for range 20 {
		victim, err := pgconn.Connect(t.Context(), r.DSN())
		must(t, err)
		ended := make(chan error, 1)
		go func() { ended <- victim.Exec(t.Context(), `SELECT pg_sleep(60) AS victim`).Close() }()
		for asleep := int64(0); asleep == 0 && len(ended) == 0; {
			result, err := r.direct.ExecContext(t.Context(), `SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND query LIKE '% AS victim'`)
			must(t, err)
			asleep, err = result.RowsAffected()
			must(t, err)
		}

		request, err := (&pgproto3.CancelRequest{ProcessID: victim.PID(), SecretKey: victim.SecretKey()}).Encode(nil)
		must(t, err)
		sender, err := new(net.Dialer).DialContext(t.Context(), "tcp", victim.Conn().RemoteAddr().String())
		must(t, err)
		_, err = sender.Write(request)
		must(t, errors.Join(err, sender.Close()))

		err = <-ended
		if refusal, ok := errors.AsType[*pgconn.PgError](err); !ok || refusal.Code != "57014" {
			t.Fatalf("the statement ended with %v, want a cancellation", err)
		}
		must(t, victim.Close(t.Context()))
	}
}
