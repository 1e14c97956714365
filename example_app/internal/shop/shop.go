// Package shop takes orders, charges and refunds them and tells the customer,
// each once however often it is asked.
package shop

import (
	"cmp"
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"time"

	"github.com/jmoiron/sqlx"
	"github.com/lib/pq"
	"github.com/pressly/goose/v3"

	"github.com/chiidem/idempotency/example_app/internal/cards"
	"github.com/chiidem/idempotency/example_app/internal/mail"
	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/migrations"
)

// Shop is what the handlers share.
type Shop struct {
	db      *sqlx.DB
	led     *ledger.Ledger
	cards   cards.Client
	mail    mail.Client
	standIn *mail.StandIn
}

// Open migrates the database at dsn and opens the shop on it.
func Open(ctx context.Context, dsn string, options ...ledger.Option) (*Shop, error) {
	db, err := connect(dsn)
	if err != nil {
		return nil, err
	}
	if err := migrations.Up(ctx, db.DB); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	if err := migrateShop(ctx, db.DB); err != nil {
		return nil, errors.Join(fmt.Errorf("migrate the shop: %w", err), db.Close())
	}
	led, err := ledger.Open(ctx, db, options...)
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	services := http.NewServeMux()
	services.Handle("POST /charges", cards.StandIn(db.DB))
	standIn, err := mail.StartStandIn(db.DB, services)
	if err != nil {
		return nil, errors.Join(err, led.Close(), db.Close())
	}
	s := &Shop{db: db, led: led, cards: cards.Client{URL: standIn.URL}, mail: mail.Client{URL: standIn.URL}, standIn: standIn}
	go s.executeCheckouts()
	return s, nil
}

// Close waits for the work that the ledger still has open, which a server's own
// Shutdown does not, and then closes what that work needs.
func (s *Shop) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), 15*time.Second)
	defer cancel()
	return errors.Join(s.led.Shutdown(ctx), s.standIn.Close(), s.db.Close())
}

func connect(dsn string) (*sqlx.DB, error) {
	config, err := pq.NewConfig(dsn)
	if err != nil {
		// The parser's own error can quote the password.
		return nil, errors.New("the database URL, or a PG variable in the environment, is not valid")
	}
	config.BinaryParameters = true // one round trip a query, which PgBouncer needs
	// No context ends a handshake with a frozen server.
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, 10*time.Second)
	connector, err := pq.NewConnectorConfig(config)
	if err != nil {
		return nil, err
	}
	db := sqlx.NewDb(sql.OpenDB(connector), "postgres")
	db.SetMaxOpenConns(16)
	db.SetMaxIdleConns(16)
	return db, nil
}

//go:embed migrations/*.sql
var embedded embed.FS

// migrateShop runs the shop's own goose migrations, beside the ledger's.
func migrateShop(ctx context.Context, db *sql.DB) error {
	files, err := fs.Sub(embedded, "migrations")
	if err != nil {
		return err
	}
	provider, err := goose.NewProvider(goose.DialectPostgres, db, files, goose.WithTableName("shop_goose_version"))
	if err != nil {
		return err
	}
	// Instances that start together take turns. goose's own lock belongs to a
	// session, which PgBouncer would hand to someone else.
	turn, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer turn.Rollback()
	if _, err := turn.ExecContext(ctx, `SELECT pg_advisory_xact_lock(hashtext('shop migrations'))`); err != nil {
		return err
	}
	_, err = provider.Up(ctx)
	return err
}
