// Package otelidem reports both layers to OpenTelemetry, as metrics and on the
// spans that the host has started:
//
//	led, err := ledger.Open(ctx, db, ledger.WithObserver(otelidem.Observer(meterProvider)))
//
// Everything is labelled by outcome, route pattern and action name, and never
// by key or tenant. A program that does not import this package links no
// OpenTelemetry.
package otelidem
