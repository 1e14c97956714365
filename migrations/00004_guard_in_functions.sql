-- +goose Up

-- These let an Apply set and lift its guard within the statements that write its
-- key and its receipt, which saves it two round trips, or five with an entity.

-- The result says that no Call holds the entity. It finds that out by trying to
-- hold it, since a SELECT would miss an intent that is newer than the snapshot.
-- +goose StatementBegin
CREATE FUNCTION chiidem_open_guard(home regnamespace, guard text, tenant text, entity text) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    free boolean;
BEGIN
    EXECUTE format('DECLARE %I NO SCROLL CURSOR WITH HOLD FOR SELECT %s.chiidem_refuse_commit()', guard, home);
    IF entity IS NULL THEN
        RETURN true;
    END IF;
    BEGIN
        EXECUTE format($probe$
            INSERT INTO %s.chiidem_actions (tenant, idempotency_key, owner, held_entity,
                raw_digest, canonical_digest, action, started_at, attempts)
            VALUES ($1, $2::text, $2, $3, '', '', '', 'epoch', 0)
            ON CONFLICT DO NOTHING RETURNING true$probe$, home) INTO free USING tenant, gen_random_uuid(), entity;
        RAISE SQLSTATE 'CH000'; -- takes the row back
    EXCEPTION WHEN SQLSTATE 'CH000' THEN
        RETURN free IS TRUE;
    END;
END
$$;
-- +goose StatementEnd

-- It fails when the guard is gone, as after a rollback by the effect.
-- +goose StatementBegin
CREATE FUNCTION chiidem_close_guard(guard refcursor) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    CLOSE guard;
    RETURN true;
END
$$;
-- +goose StatementEnd

GRANT EXECUTE ON FUNCTION chiidem_open_guard, chiidem_close_guard TO PUBLIC;

-- +goose Down

DROP FUNCTION chiidem_open_guard, chiidem_close_guard;
