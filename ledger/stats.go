package ledger

import (
	"context"
	"fmt"
)

// TableStats is the size of one of the ledger's tables.
type TableStats struct {
	Table string `json:"table"`
	Rows  int64  `json:"rows"`
	// Bytes is the space on disk, with indexes.
	Bytes int64 `json:"bytes"`
}

// Stats measures the ledger's tables, over all tenants. It counts every row,
// so only ctx bounds it, not the ledger's timeout.
func (l *Ledger) Stats(ctx context.Context) ([]TableStats, error) {
	size := "pg_total_relation_size('%[1]s')"
	if l.citus {
		size = `CASE WHEN EXISTS (SELECT FROM pg_dist_partition WHERE logicalrelid = '%[1]s'::regclass)
			THEN citus_total_relation_size('%[1]s') ELSE ` + size + ` END`
	}
	stats := []TableStats{{Table: "chiidem_requests"}, {Table: "chiidem_leases"}, {Table: "chiidem_actions"}, {Table: "chiidem_receipts"}}
	for i := range stats {
		s := &stats[i]
		if err := l.db.GetContext(ctx, &s.Rows, "SELECT count(*) FROM "+s.Table); err != nil {
			return nil, unavailable("count "+s.Table, err)
		}
		if err := l.db.GetContext(ctx, &s.Bytes, fmt.Sprintf("SELECT "+size, s.Table)); err != nil {
			return nil, unavailable("measure "+s.Table, err)
		}
	}
	return stats, nil
}
