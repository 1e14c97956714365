package ledger

import (
	"errors"
	"fmt"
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
)

var (
	errBusy      = errors.New("lock is taken")
	errLeaseLost = errors.New("lease lost")
	errClaimLost = fmt.Errorf("%w: %w", ErrInProgress, errLeaseLost)
	errHeld      = fmt.Errorf("%w: an earlier attempt may have acted", ErrOutcomeUnknown)
	errPanicked  = errors.New("the effect panicked")
)

// NotApplied marks an error from a [Ledger.Call] effect as certain: the other
// side did nothing, so the action may be proposed again. NotApplied(nil) is nil.
func NotApplied(err error) error {
	if err == nil {
		return nil
	}
	return notAppliedError{err}
}

type notAppliedError struct{ error }

func (e notAppliedError) Unwrap() error { return e.error }

// isNotApplied reports whether all of err is marked. Of two joined errors, one
// that is certain says nothing about the other.
func isNotApplied(err error) bool {
	switch e := err.(type) { //nolint:errorlint // this is the walk
	case notAppliedError:
		return true
	case interface{ Unwrap() error }:
		return isNotApplied(e.Unwrap())
	case interface{ Unwrap() []error }:
		parts := e.Unwrap()
		for _, part := range parts {
			if !isNotApplied(part) {
				return false
			}
		}
		return len(parts) > 0
	default:
		return false
	}
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}

func unavailable(doing string, err error) error {
	if err == nil || errors.Is(err, errNoTurn) {
		return err
	}
	return fmt.Errorf("%w: %s: %w", ErrUnavailable, doing, err)
}
