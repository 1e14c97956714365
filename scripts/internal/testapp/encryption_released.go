//go:build released

package testapp

import "github.com/chiidem/idempotency/ledger"

// encryption is none, since the first release has no such option.
func encryption([][]byte) []ledger.Option { return nil }
