package ledger

import "context"

// TableStats is the size of one of the ledger's tables.
type TableStats struct {
	Table string `json:"table"`
	Rows  int64  `json:"rows"`
	// Bytes is the space on disk, with indexes.
	Bytes int64 `json:"bytes"`
}

// Stats measures the ledger's tables, over all tenants. It counts every row,
// so only ctx bounds it, not the ledger's timeout.
func (l *Ledger) Stats(ctx context.Context) (stats []TableStats, err error) {
	schema, err := l.store.Schema(ctx) // a migration may have added tables
	if err != nil {
		return nil, unavailable("read schema version", err)
	}
	for _, table := range schema.Tables() {
		rows, bytes, err := schema.Measure(ctx, l.db, table)
		if err != nil {
			return nil, unavailable("measure "+table, err)
		}
		stats = append(stats, TableStats{table, rows, bytes})
	}
	return stats, nil
}
