-- +goose Up

-- What the stand-in card processor has charged. The shop never reads it.
CREATE TABLE shop_charges (
    id       bigint GENERATED ALWAYS AS IDENTITY,
    key      text PRIMARY KEY,
    customer text NOT NULL,
    cents    bigint NOT NULL,
    requests integer NOT NULL DEFAULT 1
);

-- +goose Down

DROP TABLE shop_charges;
