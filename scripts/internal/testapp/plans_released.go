//go:build released

package testapp

import (
	"context"
	"errors"

	"github.com/chiidem/idempotency/ledger"
)

func (*attempt) submit(context.Context, Twist) error { return errors.New("this release has no plans") }

func (*App) planOptions() []ledger.Option { return nil }

func (*App) execute() {}
