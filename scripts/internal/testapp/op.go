// Package testapp is the service that the fault tests and the chaos run break:
// one route for each of the library's modes, a payment provider for it to call,
// and the means to run it as a process that can be killed or frozen.
package testapp

import (
	"errors"
	"strconv"
	"time"
)

// Mode is a way to protect an effect, and the name of its route.
type Mode string

// The modes. All of them are behind the middleware.
const (
	Plain       Mode = "plain"       // the handler commits a transaction of its own
	Held        Mode = "held"        // the same, under WithHoldAfterCrash
	Slow        Mode = "slow"        // the handler pays, and may outlive an http.TimeoutHandler
	Transaction Mode = "transaction" // WithTransaction
	Apply       Mode = "apply"       // Apply
	Joined      Mode = "joined"      // Apply under WithTransaction
	Reconcile   Mode = "reconcile"   // Call with WithReconcile
	Repeat      Mode = "repeat"      // Call with WithSafeRepeat
	Resolve     Mode = "resolve"     // Call, left to an operator
	Planned     Mode = "planned"     // WithTransaction, and Submit of three steps
)

// IsCall reports whether the effect is at the provider.
func (m Mode) IsCall() bool { return m == Reconcile || m == Repeat || m == Resolve }

// IsAction reports whether the effect leaves receipts.
func (m Mode) IsAction() bool { return m == Apply || m == Joined || m.IsCall() }

// Op is an operation that should have one effect. It is the body of a request.
type Op struct {
	Mode                Mode
	Tenant, Key, Entity string
	// Padding adds this many bytes to the response.
	Padding int
	// Inner, when set, is the mode of a second action, which the first one's
	// effect proposes once it has acted.
	Inner Mode
	// PlanCall is the mode of a Planned operation's second step, and PlanEntity the
	// entity of all three.
	PlanCall   Mode   `json:",omitempty"`
	PlanEntity string `json:",omitempty"`
}

// Steps returns the actions of op's plan, if it has one.
func (op Op) Steps() (steps []Op) {
	if op.Mode != Planned {
		return nil
	}
	for i, mode := range []Mode{Apply, op.PlanCall, Apply} {
		steps = append(steps, Op{Mode: mode, Tenant: op.Tenant, Key: op.Key + " step " + strconv.Itoa(i+1), Entity: op.PlanEntity})
	}
	return steps
}

// InnerOp returns the action that op's effect proposes.
func (op Op) InnerOp() Op {
	return Op{Mode: op.Inner, Tenant: op.Tenant, Key: op.Key + " inner", Entity: op.Entity + " inner"}
}

// Twist changes how one attempt goes, without making it a different request.
type Twist struct {
	// Step, when set, turns the twist on the first attempt at that step of the plan.
	Step   int `json:",omitempty"`
	HaltAt Point
	Fail   Failure
	// InnerFail is for the inner action, whose error the outer effect returns.
	InnerFail Failure
	// ReconcileFail is one of [Panics], for the reconcile function.
	ReconcileFail Failure
	// Work is how long the effect takes between its halves. A Slow handler
	// spends it after paying.
	Work time.Duration
}

// Point is a boundary that an attempt passes.
type Point string

// The points, in order.
const (
	Claimed  Point = "after the claim"
	Inside   Point = "inside the effect" // half is written, or a payment is about to leave
	Acted    Point = "after the effect"  // it is whole, but not committed or recorded
	Returned Point = "before the save"   // only the request's transaction can still undo it
	Stored   Point = "after the commit"  // the response is stored, but not sent

	Recorded Point = "after the receipt" // of a step, but its plan has not moved on
)

// Failure is a way for an effect to go wrong.
type Failure string

// The failures. Any of them rolls back an effect in the database.
const (
	Declined Failure = "declined" // certainly not paid
	Unsent   Failure = "unsent"   // not paid, but the caller cannot know
	Unheard  Failure = "unheard"  // paid, but the caller cannot know
	Unasked  Failure = "unasked"  // the provider cannot be asked about an earlier attempt

	Panicked    Failure = "panicked"    // acts, and panics
	TypedNil    Failure = "typed nil"   // acts, and returns an error whose Error panics
	Unencodable Failure = "unencodable" // acts, and returns a result whose MarshalJSON panics
)

func (f Failure) err() error { return errors.New("the attempt was " + string(f)) }

// Result is the body of a success.
type Result struct {
	// Effect is the ID of the operation's effect.
	Effect string
	// Inner is that of its inner action's.
	Inner string `json:",omitempty"`
	// Run differs for each run of the handler. It is set under WithTransaction,
	// where only one run can succeed.
	Run     string `json:",omitempty"`
	Padding string `json:",omitempty"`
}

// Effect is something that happened. Its times are in Unix microseconds.
type Effect struct {
	ID                  string
	Tenant, Key, Entity string
	Start, End          int64
	// Proposed is a time before the Call that made the effect took its lease.
	Proposed int64
	// By is the Name of the app that made a payment.
	By string
	// Torn marks an effect in the database that lacks one of its halves.
	Torn bool
}

func now() int64 { return time.Now().UnixMicro() }
