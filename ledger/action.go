package ledger

import (
	"cmp"
	"encoding/binary"
	"encoding/json"

	"github.com/chiidem/idempotency/canonical"
)

// Action is a side effect that must happen once. Its texts are UTF-8 without
// NUL, of at most 255 characters.
type Action struct {
	// Tenant and Key, both required, identify the action for good. Derive Key
	// from what the effect is, such as "refund:SO-10884", not from the attempt.
	Tenant, Key string
	// EntityKey, when set, names what the action changes. A tenant's actions on
	// one entity run one at a time.
	EntityKey string
	// Name says what kind of action this is, such as "refund".
	Name string
	// Payload is compared with a duplicate's. Only its digests are kept.
	Payload json.RawMessage
	// Strict makes a duplicate whose name, entity or payload differs a CONFLICT.
	Strict bool
}

func (a *Action) check() error {
	return cmp.Or(
		checkTenant(a.Tenant),
		requireText("action key", a.Key, maxName),
		checkText("entity key", a.EntityKey, maxName),
		checkText("action name", a.Name, maxName),
	)
}

// fingerprint has a raw digest too, so that identical bytes match whatever a
// later release does to the canonical form.
func (a *Action) fingerprint() canonical.Fingerprint {
	f := canonical.Fingerprint{Raw: digest(a.Name, a.EntityKey, string(a.Payload))}
	f.Canonical = f.Raw
	if len(a.Payload) > 0 {
		if form, err := canonical.JSON(a.Payload); err == nil {
			f.Canonical = digest(a.Name, a.EntityKey, string(form))
		}
	}
	return f
}

// lockFor returns the number of an advisory lock, which is never zero. It
// includes the schema, since advisory locks span the database.
func (l *Ledger) lockFor(kind, tenant, name string) int64 {
	sum := digest("chiidem", l.schema.Name, kind, tenant, name)
	return int64(binary.BigEndian.Uint64(sum[:]) | 1)
}
