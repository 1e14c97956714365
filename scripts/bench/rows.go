package main

const keyHeader = "Idempotency-Key"

var (
	newKeys = work{name: "New keys, 1 tenant", path: "/nothing", header: keyHeader}
	replays = work{name: "Replays of 2,000 keys", path: "/nothing", header: keyHeader, series: 1, keys: 2000, replays: true}
	dedups  = work{name: "DEDUP of 2,000 applied actions", path: "/dedup", header: "Action", series: 2, keys: 2000}
	applies = work{name: "Apply of new actions", path: "/apply", header: "Action", transactional: true}
	noKey   = work{name: "No key, against the bare handler", path: "/nothing"}
)

// works lists the rows of the comparison.
func works() []work {
	keys := func(name string, at place, connections int, tenants uint64) work {
		w := newKeys
		w.name, w.place, w.connections, w.tenants = name, at, connections, tenants
		return w
	}
	return []work{
		newKeys,
		keys("New keys, 1,000 tenants", near, 64, 1000),
		keys("New keys, 1 connection", near, 1, 1),
		replays,
		{name: "One hot key", path: "/nothing", header: keyHeader, series: 3, keys: 1, replays: true},
		{name: "16 KB responses", path: "/large", header: keyHeader, large: true},
		keys("2 ms away, 8 connections", far, 8, 1),
		keys("2 ms away, 16 connections", far, 16, 1),
		keys("2 ms away, 64 connections", far, 64, 1),
		keys("Citus, 1 tenant", citus, 64, 1),
		keys("Citus, 256 tenants", citus, 64, 256),
		keys("Citus, 1 connection", citus, 1, 1),
		{name: "Insert under WithTransaction", path: "/insert", header: keyHeader, transactional: true},
		dedups,
		applies,
		{name: "Call of new actions", path: "/call", header: "Action"},
		{name: "Sealed new keys, against clear", path: "/nothing", header: keyHeader, sealed: true},
		{name: "Sealed 16 KB responses, against clear", path: "/large", header: keyHeader, large: true, sealed: true},
		noKey,
	}
}
