package hostdb_test

import (
	"strings"
	"testing"

	"github.com/chiidem/idempotency/ledger/ledgertest"
)

func TestHandlerCanChooseItsTenantsSchema(t *testing.T) {
	t.Parallel()
	dsn := ownServer(t)
	h := newHost(t, dsn, open(t, driverName, dsn))
	run(t, h.direct, `CREATE SCHEMA "Acme Ltd"; CREATE TABLE "Acme Ltd".orders ()`)
	h.setting = `SET LOCAL search_path = "Acme Ltd"`
	h.exercise(t, "alone")
	h.crowd(t, 4, routes...)
	h.wantCount(t, 5*ordersEach, `"Acme Ltd".orders`)
	h.wantCount(t, 0, `public.orders`)
}

func TestHandlersSettingsChangeNoValue(t *testing.T) {
	t.Parallel()
	dsn := ledgertest.DSN(t)
	h := newHost(t, dsn, open(t, driverName, dsn))
	h.setting = `SET LOCAL array_nulls = off; SET LOCAL bytea_output = escape; SET LOCAL timezone = 'America/St_Johns'`
	h.exercise(t, "alone")
	h.wantNoTextForNull(t)
}

func TestServersSettingsChangeNoValue(t *testing.T) {
	t.Parallel()
	dsn := ownServer(t)
	run(t, openDirect(t, dsn), `ALTER DATABASE postgres SET array_nulls = off; ALTER DATABASE postgres SET bytea_output = escape`)
	h := newHost(t, dsn, open(t, driverName, dsn))
	h.exercise(t, "alone")
	h.crowd(t, 16, routes...)
	h.wantNoTextForNull(t)
}

func (h *host) wantNoTextForNull(t *testing.T) {
	t.Helper()
	for table, columns := range map[string]string{
		"chiidem_receipts": "entity_key plan_id request_id error reason",
		"chiidem_actions":  "entity_key held_entity plan_id request_id",
	} {
		for column := range strings.FieldsSeq(columns) {
			h.wantCount(t, 0, table+` WHERE `+column+` = 'NULL'`)
		}
	}
	h.wantCount(t, 0, `chiidem_receipts WHERE idempotency_key LIKE '%/%' AND (entity_key IS NOT NULL OR plan_id IS NOT NULL)`)
}
