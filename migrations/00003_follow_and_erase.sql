-- +goose Up

-- A receipt is queued in its own transaction and gets its place in a feed after
-- the commit, so no commit can come too late for a follower.
CREATE TABLE chiidem_feed_queue (
    at     timestamptz NOT NULL,
    id     uuid NOT NULL,
    tenant text COLLATE "C" NOT NULL,
    PRIMARY KEY (tenant, at, id)
) WITH (
    -- Followers read past dead index entries, however many receipts nobody follows.
    autovacuum_vacuum_scale_factor = 0,
    autovacuum_vacuum_threshold = 100000
);

-- One row per batch of receipts that were given their places together. The feed
-- of all tenants has the empty tenant, and copies the batches of the others.
CREATE TABLE chiidem_feed_batches (
    start     bigint NOT NULL, -- the number of receipts before it
    latest_at timestamptz, -- with latest_id, the newest receipt of this batch or an earlier one
    latest_id uuid,
    token     uuid NOT NULL, -- tells it from a batch with the same start that a restore has lost
    size      integer NOT NULL,
    copied    boolean NOT NULL,
    tenant    text COLLATE "C" NOT NULL,
    ids       uuid[] NOT NULL,
    tenants   text[] -- beside ids, in the feed of all tenants
);

ALTER TABLE chiidem_feed_batches ALTER ids SET STORAGE EXTERNAL;
CREATE INDEX chiidem_feed_batches_uncopied ON chiidem_feed_batches (tenant, start) WHERE NOT copied;

-- Last, because the newest index wins a tie.
ALTER TABLE chiidem_feed_batches ADD PRIMARY KEY (tenant, start);

-- What else is known of a feed.
CREATE TABLE chiidem_feeds (
    pruned  bigint NOT NULL, -- the number of its receipts that were pruned
    tenant  text COLLATE "C" PRIMARY KEY,
    -- In the feed of all tenants: up to this one, older receipts than the queue have their places.
    reached text COLLATE "C"
);

-- The right to call this is the right to erase, prune and remove.
CREATE FUNCTION chiidem_may_erase() RETURNS void LANGUAGE sql AS '';

REVOKE EXECUTE ON FUNCTION chiidem_may_erase() FROM PUBLIC;

-- The setting guards against a slip, and the right against everybody else.
-- +goose StatementBegin
CREATE OR REPLACE FUNCTION chiidem_refuse_change() RETURNS trigger LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF TG_OP <> 'TRUNCATE' AND current_setting('chiidem.erasing', true) = 'on'
        AND has_function_privilege(format('%I.chiidem_may_erase()', TG_TABLE_SCHEMA), 'EXECUTE') THEN
        RETURN NULL;
    END IF;
    RAISE EXCEPTION 'chiidem_receipts is append-only: % is refused', TG_OP
        USING ERRCODE = 'restrict_violation';
END
$$;
-- +goose StatementEnd

-- The trigger has its owner's rights, so that whoever could write a receipt still
-- can. It names everything in full, which is cheaper than setting a search path.
-- Its slow branch is for a schema that was renamed.
-- +goose StatementBegin
DO $$
BEGIN
    EXECUTE format($function$
        CREATE FUNCTION chiidem_queue_receipt() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $body$
        BEGIN
            IF TG_TABLE_SCHEMA OPERATOR(pg_catalog.=) %1$L THEN
                INSERT INTO %1$I.chiidem_feed_queue (tenant, at, id) VALUES (NEW.tenant, NEW.at, NEW.id);
            ELSE
                EXECUTE pg_catalog.format('INSERT INTO %%I.chiidem_feed_queue (tenant, at, id) VALUES ($1, $2, $3)', TG_TABLE_SCHEMA)
                    USING NEW.tenant, NEW.at, NEW.id;
            END IF;
            RETURN NULL;
        END
        $body$
    $function$, current_schema());
END
$$;
-- +goose StatementEnd

REVOKE EXECUTE ON FUNCTION chiidem_queue_receipt() FROM PUBLIC;

-- Nor may anybody have either function from ALTER DEFAULT PRIVILEGES.
-- +goose StatementBegin
DO $$
DECLARE
    given record;
BEGIN
    FOR given IN
        SELECT oid::regprocedure AS name, grantee::regrole FROM pg_proc, aclexplode(proacl)
        WHERE oid IN ('chiidem_may_erase()'::regprocedure, 'chiidem_queue_receipt()'::regprocedure) AND grantee <> proowner
    LOOP
        EXECUTE format('REVOKE EXECUTE ON FUNCTION %s FROM %s', given.name, given.grantee);
    END LOOP;
END
$$;
-- +goose StatementEnd

-- The new tables get the rights and the shards that chiidem_actions has.
-- +goose StatementBegin
DO $$
DECLARE
    name text;
    given record;
BEGIN
    FOREACH name IN ARRAY ARRAY['chiidem_feed_queue', 'chiidem_feed_batches', 'chiidem_feeds'] LOOP
        FOR given IN
            SELECT privilege_type, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS grantee
            FROM pg_class, aclexplode(coalesce(relacl, acldefault('r', relowner)))
            WHERE oid = 'chiidem_actions'::regclass AND privilege_type IN ('SELECT', 'INSERT', 'UPDATE', 'DELETE')
        LOOP
            EXECUTE format('GRANT %s ON %I TO %s', given.privilege_type, name, given.grantee);
        END LOOP;

        IF EXISTS (SELECT FROM pg_extension WHERE extname = 'citus') THEN
            IF EXISTS (SELECT FROM pg_dist_partition WHERE logicalrelid = 'chiidem_actions'::regclass AND partmethod = 'h') THEN
                SET LOCAL citus.multi_shard_modify_mode = sequential;
                SET LOCAL citus.enable_unsafe_triggers = on;
                PERFORM create_distributed_table(name::regclass, 'tenant', colocate_with => 'chiidem_actions');
            END IF;
        END IF;
    END LOOP;
END
$$;
-- +goose StatementEnd

-- The rest reads and rewrites no row, but needs the table to itself for a moment.
-- Every writer would queue behind a lock that waits for a long transaction, so it
-- asks briefly and often. The weak lock first makes autovacuum give way.
-- +goose StatementBegin
DO $$
DECLARE
    patience text := current_setting('lock_timeout');
    deadline timestamptz := clock_timestamp() + nullif(patience::interval, '0');
BEGIN
    LOCK chiidem_receipts IN SHARE UPDATE EXCLUSIVE MODE;
    SET LOCAL lock_timeout = '100ms';
    LOOP
        BEGIN
            LOCK chiidem_receipts;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            IF clock_timestamp() > deadline THEN
                RAISE;
            END IF;
            PERFORM pg_sleep(0.4);
        END;
    END LOOP;
    PERFORM set_config('lock_timeout', patience, true);

    ALTER TABLE chiidem_receipts ADD erased_at timestamptz, ADD erased_reason text;
    CREATE TRIGGER chiidem_receipts_queue AFTER INSERT ON chiidem_receipts
        FOR EACH ROW EXECUTE FUNCTION chiidem_queue_receipt();
END
$$;
-- +goose StatementEnd

-- +goose Down

-- In a block, or Citus would send the whole file to its workers with each change.
-- +goose StatementBegin
DO $$
BEGIN
    SET LOCAL citus.enable_unsafe_triggers = on; -- plain PostgreSQL ignores both
    SET LOCAL citus.multi_shard_modify_mode = sequential;
    DROP TRIGGER chiidem_receipts_queue ON chiidem_receipts;
    ALTER TABLE chiidem_receipts DROP erased_at, DROP erased_reason;
END
$$;
-- +goose StatementEnd

-- +goose StatementBegin
CREATE OR REPLACE FUNCTION chiidem_refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION 'chiidem_receipts is append-only: % is refused', TG_OP
        USING ERRCODE = 'restrict_violation';
END
$$;
-- +goose StatementEnd

DROP TABLE chiidem_feeds, chiidem_feed_batches, chiidem_feed_queue;
DROP FUNCTION chiidem_queue_receipt(), chiidem_may_erase();
