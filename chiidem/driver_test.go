package chiidem_test

import (
	"context"
	"database/sql/driver"
	"net"
	"os"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/lib/pq"
)

// connector dials through a link, with the driver that TEST_DATABASE_DRIVER names.
func (w *world) connector(through *link) driver.Connector {
	if os.Getenv("TEST_DATABASE_DRIVER") != "pgx" {
		connector, err := pq.NewConnector(w.dsn)
		w.ok(err)
		connector.Dialer(through)
		return connector
	}
	config, err := pgx.ParseConfig(w.dsn)
	w.ok(err)
	config.DialFunc = func(_ context.Context, network, address string) (net.Conn, error) {
		return through.Dial(network, address)
	}
	return stdlib.GetConnector(*config)
}
