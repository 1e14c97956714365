-- +goose Up

CREATE TABLE shop_orders (
    tenant      text NOT NULL,
    id          bigint GENERATED ALWAYS AS IDENTITY,
    customer_id text NOT NULL,
    items       json NOT NULL,
    created_at  timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (tenant, id)
);

-- Nothing here stops a second refund of an order. That is left to the ledger.
CREATE TABLE shop_refunds (
    tenant       text NOT NULL,
    order_id     bigint NOT NULL,
    id           bigint GENERATED ALWAYS AS IDENTITY,
    amount_cents bigint NOT NULL,
    PRIMARY KEY (tenant, order_id, id),
    FOREIGN KEY (tenant, order_id) REFERENCES shop_orders
);

-- What the stand-in mail service has sent. The shop never reads it.
CREATE TABLE shop_sent_mail (
    id        bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    reference text NOT NULL,
    recipient text NOT NULL,
    body      text NOT NULL
);

-- +goose Down

DROP TABLE shop_sent_mail, shop_refunds, shop_orders;
