package ledger

import (
	"database/sql"
	"errors"
	"fmt"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// The errors that callers can tell apart with [errors.Is].
var (
	// ErrInvalid marks an argument that was refused before anything was done.
	ErrInvalid = errors.New("invalid parameter")
	// ErrNotFound means that the tenant has no such record.
	ErrNotFound = errors.New("not found")
	// ErrUnavailable means that the database gave no answer. Retrying is safe.
	ErrUnavailable = errors.New("ledger unavailable")
	// ErrConflict means that the key was first used for a different request, or
	// for a different action when this one is strict.
	ErrConflict = errors.New("key already used for something else")
	// ErrInProgress means that another attempt holds the request's claim.
	ErrInProgress = errors.New("request in progress")
	// ErrEntityLocked means that the entity, or the same action, stayed in
	// flight for the whole lock wait.
	ErrEntityLocked = errors.New("entity locked")
	// ErrOutcomeUnknown means that an attempt may have acted, so its key is held.
	ErrOutcomeUnknown = errors.New("outcome unknown")
	// ErrNotApplied means that the action's own effect returned [NotApplied]: it
	// was certainly refused, and its key is free.
	ErrNotApplied = errors.New("not applied")
	// ErrNotMigrated means that the database's schema is too old for what was
	// asked. It works as soon as the database is migrated.
	ErrNotMigrated = errors.New("not migrated")
)

var (
	errLeaseLost = errors.New("lease lost")
	errClaimLost = fmt.Errorf("%w: %w", ErrInProgress, errLeaseLost)
	errHeld      = fmt.Errorf("%w: an earlier attempt may have acted", ErrOutcomeUnknown)
)

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}

func unavailable(doing string, err error) error {
	if err == nil || errors.Is(err, errNoTurn) {
		return err
	}
	return fmt.Errorf("%w: %s: %w", ErrUnavailable, doing, err)
}

// orNoRow is for statements that have nothing to do when their row is gone.
func orNoRow(err error) error {
	if errors.Is(err, sql.ErrNoRows) {
		return nil
	}
	return err
}

// inTx explains the error of a statement in a transaction. What the user's own
// work caused is not an outage, and trying again would not help.
func inTx(doing string, err error) error {
	switch {
	case errors.Is(err, sql.ErrTxDone):
		return fmt.Errorf("%s: the transaction was ended too early: %w", doing, err)
	case pg.Aborted(err):
		return fmt.Errorf("%s: an earlier statement failed and its error was ignored: %w", doing, err)
	case pg.Refused(err) && !pg.Transient(err):
		return fmt.Errorf("%s: %w", doing, err)
	}
	return unavailable(doing, err)
}
