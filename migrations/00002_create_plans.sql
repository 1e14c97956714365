-- +goose Up

-- One row per submitted plan. It is kept when the plan has ended, without its
-- payloads, so that its ID is never taken for a new one.
CREATE TABLE chiidem_plans (
    created_at       timestamptz NOT NULL,
    updated_at       timestamptz NOT NULL,
    due_at           timestamptz, -- null unless it is pending
    lease_until      timestamptz, -- in no index, so that a plan keeps its place when its owner dies
    owner            uuid,
    step             integer NOT NULL, -- the one it is at, from 1
    attempts         integer NOT NULL, -- at that step, that failed
    tenant           text COLLATE "C" NOT NULL,
    id               text COLLATE "C" NOT NULL,
    state            text COLLATE "C" NOT NULL, -- pending, done, stuck or cancelled
    action           text COLLATE "C" NOT NULL, -- the name of that step
    awaits           text COLLATE "C", -- its key, while the plan is stuck on an unknown outcome
    raw_digest       bytea NOT NULL,
    canonical_digest bytea NOT NULL,
    request_id       text,
    route            text,
    reason           text,
    steps            jsonb NOT NULL, -- the actions without their payloads
    payloads         bytea -- null once the plan has ended, or they were erased
) WITH (
    fillfactor = 70,
    -- Executors read past dead index entries, however many ended plans the table holds.
    autovacuum_vacuum_scale_factor = 0,
    autovacuum_vacuum_threshold = 50000
);

-- An executor steps over a name that it has no handler for, and over the rest of
-- a tenant's backlog, without reading either.
CREATE INDEX chiidem_plans_due ON chiidem_plans (action, tenant, due_at) WHERE state = 'pending';
CREATE INDEX chiidem_plans_stuck ON chiidem_plans (tenant, id) WHERE state = 'stuck';
CREATE INDEX chiidem_plans_awaits ON chiidem_plans (tenant, awaits) WHERE awaits IS NOT NULL;

-- Last, because the newest index wins a tie.
ALTER TABLE chiidem_plans ADD PRIMARY KEY (tenant, id);

-- The new table gets the rights and the shards that chiidem_actions has, so an
-- upgrade needs no second command.
-- +goose StatementBegin
DO $$
DECLARE
    given record;
BEGIN
    FOR given IN
        SELECT privilege_type, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS grantee
        FROM pg_class, aclexplode(coalesce(relacl, acldefault('r', relowner)))
        WHERE oid = 'chiidem_actions'::regclass AND privilege_type IN ('SELECT', 'INSERT', 'UPDATE', 'DELETE')
    LOOP
        EXECUTE format('GRANT %s ON chiidem_plans TO %s', given.privilege_type, given.grantee);
    END LOOP;

    IF EXISTS (SELECT FROM pg_extension WHERE extname = 'citus') THEN
        IF EXISTS (SELECT FROM pg_dist_partition WHERE logicalrelid = 'chiidem_actions'::regclass AND partmethod = 'h') THEN
            SET LOCAL citus.multi_shard_modify_mode = sequential;
            PERFORM create_distributed_table('chiidem_plans', 'tenant', colocate_with => 'chiidem_actions');
        END IF;
    END IF;
END
$$;
-- +goose StatementEnd

-- +goose Down

DROP TABLE chiidem_plans;
