#!/usr/bin/env bash
# Usage: with-pgbouncer.sh COMMAND...
# Runs COMMAND with TEST_DATABASE_URL set to a private PgBouncer in transaction
# mode, in front of a private PostgreSQL. Both listen on Unix sockets alone.
set -euo pipefail
: "${1:?usage: with-pgbouncer.sh COMMAND...}"
root=$(cd "$(dirname "$0")/.." && pwd)

if ! pgbouncer=$(PATH=$PATH:/usr/sbin command -v pgbouncer); then
	echo "PgBouncer is not installed: sudo apt-get install pgbouncer, or brew install pgbouncer." >&2
	exit 1
fi
bin=$("$root/scripts/find-postgres.sh")

dir=$(mktemp -d /tmp/chiidem-pgbouncer.XXXXXX)
pooler= server=
stop() {
	[[ -z $pooler ]] || kill -KILL "$pooler" 2>/dev/null || true
	[[ -z $server ]] || kill -QUIT "$server" 2>/dev/null || true
	wait 2>/dev/null
	rm -rf "$dir"
}
trap stop EXIT

# Neither program runs as root, and its stand-in may not reach into root's home.
as=(env)
if [[ $EUID == 0 ]]; then
	user=nobody
	if id postgres &>/dev/null; then user=postgres; fi
	as=(setpriv --reuid "$user" --regid "$(id -g "$user")" --clear-groups)
	if ! "${as[@]}" test -x "$bin/postgres"; then
		cp -R "$bin" "$bin/../lib" "$bin/../share" "$dir"
		bin=$dir/bin
	fi
fi

# Round robin hands each transaction another session, which brings out any
# reliance on session state.
cat >"$dir/pgbouncer.ini" <<INI
[databases]
* = host=$dir port=5432 user=postgres

[pgbouncer]
unix_socket_dir = $dir
listen_port = 6432
auth_type = any
pool_mode = transaction
server_round_robin = 1
default_pool_size = 40
max_client_conn = 900
log_connections = 0
log_disconnections = 0
INI
if [[ $EUID == 0 ]]; then chown -R "$user" "$dir"; fi

# spawn starts a program in the private folder; $! is then its process ID.
spawn() { (cd "$dir" && exec "${as[@]}" "$@") >>"$dir/log" 2>&1 & }

fail() {
	cat "$dir/log" >&2
	exit 1
}

# await waits up to a minute for a condition, as long as process $1 lives.
await() {
	local pid=$1 deadline=$((SECONDS + 60))
	shift
	until "$@"; do
		if ! kill -0 "$pid" 2>/dev/null || ((SECONDS > deadline)); then fail; fi
		sleep 0.05
	done
}

spawn "$bin/initdb" -D data -U postgres -A trust -E UTF8 --no-locale --no-sync
wait $! || fail
spawn "$bin/postgres" -D data -k "$dir" -p 5432 -c listen_addresses= -c fsync=off -c max_connections=500
server=$!
await "$server" grep -qs '^ready' "$dir/data/postmaster.pid"
spawn "$pgbouncer" pgbouncer.ini
pooler=$!
await "$pooler" test -S "$dir/.s.PGSQL.6432"

TEST_DATABASE_URL="host=$dir port=6432 user=postgres dbname=postgres sslmode=disable" "$@" || status=$?

# Its death would otherwise show only as every later test's failure to connect.
if ! kill -0 "$pooler" 2>/dev/null; then
	echo "PgBouncer ended during the run:" >&2
	grep -F "[$pooler]" "$dir/log" | tail -n 5 >&2
	exit 1
fi
exit "${status:-0}"
