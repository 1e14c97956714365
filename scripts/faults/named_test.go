package faults_test

import (
	"strings"

	"github.com/chiidem/idempotency/scripts/internal/faultproxy"
)

// named also matches a statement that has no comment to name it: by its EXECUTE,
// or behind a pooler by its text.
func named(name string) func(string) bool {
	text := map[string]string{
		"leases_renew":    "INSERT INTO chiidem_leases",
		"leases_sweep":    "DELETE FROM chiidem_leases",
		"actions_renew":   "SET lease_until = held.lease_until",
		"actions_reap":    "WITH dead AS",
		"requests_claim":  "INSERT INTO chiidem_requests",
		"requests_delete": "chosen.rule",
	}[name]
	return func(sent string) bool {
		if strings.Contains(sent, "/* chiidem:") {
			return faultproxy.Named(name)(sent)
		}
		return !strings.HasPrefix(sent, "PREPARE") &&
			(strings.Contains(sent, "EXECUTE chiidem_"+name+"_") || strings.Contains(sent, text))
	}
}
