//go:build !released

package testapp

import "github.com/chiidem/idempotency/ledger"

func encryption(keys [][]byte) []ledger.Option {
	if len(keys) == 0 {
		return nil
	}
	return []ledger.Option{ledger.WithEncryption(keys...)}
}
