-- +goose Up

-- What each source last said of a product's stock.
CREATE TABLE shop_stock (
    tenant  text NOT NULL,
    source  text NOT NULL,
    entity  text NOT NULL,
    version bigint NOT NULL,
    stock   bigint NOT NULL,
    PRIMARY KEY (tenant, source, entity)
);

-- +goose Down

DROP TABLE shop_stock;
