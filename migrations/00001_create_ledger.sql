-- +goose Up

-- Every key starts with the tenant, so that Citus can co-locate the tables.
-- Indexed text is at most 255 characters, which bounds every index entry, and
-- sorts as bytes, so that no collation upgrade can corrupt an index.

-- One row per Idempotency-Key: a claim while status is null, then a response.
CREATE TABLE chiidem_requests (
    created_at       timestamptz NOT NULL,
    expires_at       timestamptz NOT NULL,
    lease_until      timestamptz NOT NULL, -- the first lease; see chiidem_leases
    owner            uuid NOT NULL,
    status           integer,
    tenant           text COLLATE "C" NOT NULL,
    id               bytea NOT NULL, -- 16 bytes of digest for the key, 16 for its scope
    raw_digest       bytea NOT NULL,
    canonical_digest bytea NOT NULL,
    idempotency_key  text NOT NULL,
    route            text NOT NULL,
    request_id       text NOT NULL,
    header           bytea,
    body             bytea, -- null beside a status: done, but not replayable
    PRIMARY KEY (tenant, id)
) WITH (
    -- Room on the page lets a response replace its claim without touching an index.
    fillfactor = 70,
    autovacuum_vacuum_scale_factor = 0.05
);

CREATE INDEX chiidem_requests_expiry ON chiidem_requests (expires_at);

-- Renewals of slow claims. They stay out of chiidem_requests because a
-- REPEATABLE READ transaction cannot save into a row that changed under it.
CREATE TABLE chiidem_leases (
    lease_until timestamptz NOT NULL,
    owner       uuid NOT NULL,
    tenant      text COLLATE "C" NOT NULL,
    PRIMARY KEY (tenant, owner)
);

-- One row per action key. With a receipt_id it is applied; otherwise it is in
-- flight until lease_until, and after that, or with no lease, unknown.
CREATE TABLE chiidem_actions (
    started_at       timestamptz NOT NULL,
    lease_until      timestamptz,
    attempts         integer NOT NULL,
    owner            uuid NOT NULL, -- also the ID of the attempt's UNKNOWN receipt
    receipt_id       uuid,
    tenant           text COLLATE "C" NOT NULL,
    idempotency_key  text COLLATE "C" NOT NULL,
    raw_digest       bytea NOT NULL,
    canonical_digest bytea NOT NULL,
    action           text NOT NULL,
    entity_key       text,
    held_entity      text COLLATE "C", -- set while a Call holds its entity
    plan_id          text,
    request_id       text,
    PRIMARY KEY (tenant, idempotency_key)
);

CREATE UNIQUE INDEX chiidem_actions_held ON chiidem_actions (tenant, held_entity)
    WHERE held_entity IS NOT NULL;
CREATE INDEX chiidem_actions_unsettled ON chiidem_actions (tenant, idempotency_key)
    WHERE receipt_id IS NULL;

CREATE TABLE chiidem_receipts (
    at               timestamptz NOT NULL,
    id               uuid NOT NULL,
    duplicate_of     uuid,
    ok               boolean NOT NULL,
    payload_mismatch boolean NOT NULL,
    tenant           text COLLATE "C" NOT NULL,
    disposition      text COLLATE "C" NOT NULL,
    idempotency_key  text COLLATE "C" NOT NULL,
    action           text COLLATE "C" NOT NULL,
    entity_key       text COLLATE "C",
    plan_id          text COLLATE "C",
    request_id       text COLLATE "C",
    result           json, -- not jsonb, which refuses \u0000 and rewrites the text
    error            text,
    reason           text
);

-- One index per filter, each in the order of a list.
CREATE INDEX chiidem_receipts_at ON chiidem_receipts (tenant, at, id);
CREATE INDEX chiidem_receipts_key ON chiidem_receipts (tenant, idempotency_key, at, id);
CREATE INDEX chiidem_receipts_action ON chiidem_receipts (tenant, action, at, id);
CREATE INDEX chiidem_receipts_disposition ON chiidem_receipts (tenant, disposition, at, id);
CREATE INDEX chiidem_receipts_entity ON chiidem_receipts (tenant, entity_key, at, id)
    WHERE entity_key IS NOT NULL;
CREATE INDEX chiidem_receipts_plan ON chiidem_receipts (tenant, plan_id, at, id)
    WHERE plan_id IS NOT NULL;
CREATE INDEX chiidem_receipts_request ON chiidem_receipts (tenant, request_id, at, id)
    WHERE request_id IS NOT NULL;
CREATE INDEX chiidem_receipts_not_ok ON chiidem_receipts (tenant, at, id) WHERE NOT ok;
CREATE INDEX chiidem_receipts_mismatch ON chiidem_receipts (tenant, at, id) WHERE payload_mismatch;

-- Last, because the newest index wins a tie. While the table is nearly empty all
-- cost the same, and a plan that finds an ID by another one would be kept.
ALTER TABLE chiidem_receipts ADD PRIMARY KEY (tenant, id);

-- Runs when a commit comes between an Apply's key and its receipt.
-- +goose StatementBegin
CREATE FUNCTION chiidem_refuse_commit() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION 'a commit in the middle of an Apply is refused'
        USING ERRCODE = 'invalid_transaction_termination';
END
$$;
-- +goose StatementEnd

GRANT EXECUTE ON FUNCTION chiidem_refuse_commit() TO PUBLIC;

-- +goose StatementBegin
CREATE FUNCTION chiidem_refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION 'chiidem_receipts is append-only: % is refused', TG_OP
        USING ERRCODE = 'restrict_violation';
END
$$;
-- +goose StatementEnd

CREATE TRIGGER chiidem_receipts_append_only
    BEFORE UPDATE OR DELETE OR TRUNCATE ON chiidem_receipts
    FOR EACH STATEMENT EXECUTE FUNCTION chiidem_refuse_change();

-- +goose Down

DROP TABLE chiidem_receipts, chiidem_actions, chiidem_leases, chiidem_requests;
DROP FUNCTION chiidem_refuse_change(), chiidem_refuse_commit();
