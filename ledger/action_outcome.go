package ledger

import (
	"encoding/json"
	"errors"
	"fmt"
)

// NotApplied marks an error from a [Ledger.Call] effect as certain: the other
// side did nothing, so the action may be proposed again. NotApplied(nil) is nil.
//
// The mark speaks for that one effect. Its caller gets [ErrNotApplied], and an
// outer effect that passes the error on is not marked by it.
func NotApplied(err error) error {
	if err == nil {
		return nil
	}
	return notAppliedError{err}
}

type notAppliedError struct{ error }

func (e notAppliedError) Unwrap() error { return e.error }

// outcome is what a user's function did. It is judged once, where the function
// returns, and only these fields steer the ledger afterwards.
type outcome struct {
	result     json.RawMessage
	unkept     error // why result is not all that the function returned
	err        error // safe to print and to search
	notApplied bool  // err is certain
}

// panicked is the outcome of a function until it has returned.
var panicked = outcome{err: errors.New("the effect panicked")}

// judge calls the methods of the user's result or error, and survives their panics.
func judge(value any, err error) (o outcome) {
	defer func() {
		switch cause := recover(); {
		case cause != nil && err != nil:
			o = outcome{err: fmt.Errorf("an error of type %T panicked when it was read: %v", err, cause)}
		case cause != nil:
			o = outcome{unkept: fmt.Errorf("the result cannot be kept: encoding it panicked: %v", cause)}
		}
	}()
	if err == nil {
		o.result, o.unkept = encodeResult(value)
		return o
	}
	o.notApplied = isMarked[notAppliedError](err)
	o.err = &judgedError{text: err.Error(), cause: err, notApplied: o.notApplied}
	if errors.Is(err, ErrNotApplied) && !o.notApplied {
		o.err = maskedError{o.err}
	}
	return o
}

// isMarked reports whether all of err is wrapped in a Mark. Of two joined
// errors, one that is certain says nothing about the other.
func isMarked[Mark error](err error) bool {
	switch e := err.(type) { //nolint:errorlint // this is the walk
	case *judgedError: // its mark was for another action
		return false
	case Mark:
		return true
	case interface{ Unwrap() error }:
		return isMarked[Mark](e.Unwrap())
	case interface{ Unwrap() []error }:
		parts := e.Unwrap()
		for _, part := range parts {
			if !isMarked[Mark](part) {
				return false
			}
		}
		return len(parts) > 0
	default:
		return false
	}
}

// judgedError is a user's error on its way back to the user.
type judgedError struct {
	text       string
	cause      error
	notApplied bool
}

func (e *judgedError) Error() string        { return e.text }
func (e *judgedError) Unwrap() error        { return e.cause }
func (e *judgedError) Is(target error) bool { return e.notApplied && target == ErrNotApplied }

// maskedError hides an inner action's ErrNotApplied, and nothing else.
type maskedError struct{ error }

func (e maskedError) Is(target error) bool {
	return target != ErrNotApplied && errors.Is(e.error, target)
}
func (e maskedError) As(target any) bool { return errors.As(e.error, target) }
