package pg

import (
	"context"
	"crypto/tls"
	"net"
	"reflect"
)

// pgxConn is pgx's *pgconn.PgConn.
type pgxConn interface {
	SecretKey() []byte
	Conn() net.Conn
	Close(context.Context) error
}

// asPgx fails for another driver, and for a wrapper that hides pgx. It goes by
// names, so that a host on lib/pq need not link pgx.
func asPgx(driverConn any) (pgxConn, bool) {
	outer := get(reflect.ValueOf(driverConn).MethodByName("Conn"))
	if outer == nil {
		return nil, false
	}
	inner, ok := get(reflect.ValueOf(outer).MethodByName("PgConn")).(pgxConn)
	return inner, ok
}

func get(getter reflect.Value) any {
	if !getter.IsValid() || getter.Type().NumIn() != 0 || getter.Type().NumOut() != 1 {
		return nil
	}
	return getter.Call(nil)[0].Interface()
}

// cutPgx closes the socket. An ended context alone can leave the session alive,
// and pgx's own pool would lend it out with the ledger's settings.
//
// pgx follows every broken call with a cancel request, which would show a commit
// that waits for a standby as done. The server ignores one with a wrong key.
func cutPgx(c pgxConn) {
	clear(c.SecretKey())
	socket := c.Conn()
	if secure, ok := socket.(*tls.Conn); ok { // whose Close writes first
		socket = secure.NetConn()
	}
	_ = socket.Close()
}
