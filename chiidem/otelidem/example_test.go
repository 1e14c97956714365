//go:build unix

package otelidem_test

import (
	"context"
	"fmt"
	"log"

	"github.com/jmoiron/sqlx"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/chiidem/idempotency/chiidem/otelidem"
	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/localpg"
	"github.com/chiidem/idempotency/migrations"
)

func ExampleObserver() {
	ctx := context.Background()
	pg, err := localpg.Start(ctx, "")
	if err != nil {
		log.Panic(err)
	}
	defer pg.Close()
	db := sqlx.MustConnect("postgres", pg.DSN())
	defer db.Close()
	if err := migrations.Up(ctx, db.DB); err != nil {
		log.Panic(err)
	}

	reader := sdkmetric.NewManualReader() // a service has an exporter here
	provider := sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))
	led, err := ledger.Open(ctx, db, ledger.WithObserver(otelidem.Observer(provider)))
	if err != nil {
		log.Panic(err)
	}
	defer led.Close()

	refund := ledger.Action{Tenant: "acme", Key: "refund:SO-10884", Name: "refund"}
	for range 3 {
		if _, err := led.Apply(ctx, refund, func(context.Context, *sqlx.Tx) (any, error) { return nil, nil }); err != nil {
			log.Panic(err)
		}
	}

	var data metricdata.ResourceMetrics
	if err := reader.Collect(ctx, &data); err != nil {
		log.Panic(err)
	}
	for _, m := range data.ScopeMetrics[0].Metrics {
		if sum, ok := m.Data.(metricdata.Sum[int64]); ok {
			for _, point := range sum.DataPoints {
				outcome, _ := point.Attributes.Value("chiidem.outcome")
				fmt.Println(m.Name, outcome.AsString(), point.Value)
			}
		}
	}
	// Unordered output:
	// chiidem.actions applied 1
	// chiidem.actions dedup 2
}
