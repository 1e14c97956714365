package main

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	_ "github.com/jackc/pgx/v5/stdlib" // registers "pgx"
	"github.com/jmoiron/sqlx"
)

// The drivers, as database/sql names them.
const libpq, pgxStdlib = "postgres", "pgx"

var driverNames = map[string]string{libpq: "lib/pq", pgxStdlib: "pgx"}

// session runs a baseline's statements, in a transaction or outside one.
type session interface {
	exec(ctx context.Context, statement string, args ...any) (rows int64, err error)
	queryRow(ctx context.Context, query string, args ...any) scanner
}

type scanner interface{ Scan(into ...any) error }

type pool interface {
	session
	transact(ctx context.Context, work func(session) error) error
}

// connectBaseline uses each driver as its own users do. lib/pq goes through
// database/sql, unprepared. pgx is at its fastest: its own pool, which prepares
// each statement once for each connection and sends values in binary.
func (c *cluster) connectBaseline(ctx context.Context, driver, dsn string) (pool, error) {
	if driver == libpq {
		db, err := c.connect(driver, dsn)
		return sqlPool{sqlSession{db}, db}, err
	}
	config, err := pgxpool.ParseConfig(dsn)
	if err != nil {
		return nil, err
	}
	config.MaxConns = poolSize
	db, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return nil, err
	}
	c.onClose(db.Close)
	return pgxPool{pgxSession{db}, db}, nil
}

type sqlSession struct{ on sqlx.ExtContext }

func (s sqlSession) exec(ctx context.Context, statement string, args ...any) (int64, error) {
	result, err := s.on.ExecContext(ctx, statement, args...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

func (s sqlSession) queryRow(ctx context.Context, query string, args ...any) scanner {
	return s.on.QueryRowxContext(ctx, query, args...)
}

type sqlPool struct {
	sqlSession
	db *sqlx.DB
}

func (p sqlPool) transact(ctx context.Context, work func(session) error) error {
	tx, err := p.db.BeginTxx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	if err := work(sqlSession{tx}); err != nil {
		return err
	}
	return tx.Commit()
}

type pgxSession struct {
	on interface {
		Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
		QueryRow(context.Context, string, ...any) pgx.Row
	}
}

func (s pgxSession) exec(ctx context.Context, statement string, args ...any) (int64, error) {
	tag, err := s.on.Exec(ctx, statement, args...)
	return tag.RowsAffected(), err
}

func (s pgxSession) queryRow(ctx context.Context, query string, args ...any) scanner {
	return s.on.QueryRow(ctx, query, args...)
}

type pgxPool struct {
	pgxSession
	db *pgxpool.Pool
}

func (p pgxPool) transact(ctx context.Context, work func(session) error) error {
	return pgx.BeginFunc(ctx, p.db, func(tx pgx.Tx) error { return work(pgxSession{tx}) })
}
