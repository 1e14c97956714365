#!/usr/bin/env bash
# Prints the folder that holds initdb and postgres, looking where ledger/localpg
# looks. Fails if there is none.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

offer() {
	if [[ -x $1/initdb && -x $1/postgres ]]; then
		cd "$1" && pwd -P
		exit
	fi
}

if [[ -n ${CHIIDEM_PG_BIN:-} ]]; then
	offer "$CHIIDEM_PG_BIN"
	echo "CHIIDEM_PG_BIN must name a folder with initdb and postgres: $CHIIDEM_PG_BIN" >&2
	exit 1
fi

IFS=: read -ra path <<<"$PATH"
for dir in "${path[@]}"; do offer "$dir"; done
for prefix in /usr/lib/postgresql/ {/opt/homebrew,/usr/local,/home/linuxbrew/.linuxbrew}/opt/postgresql@; do
	dirs=("$prefix"[1-9][0-9]/bin)
	for ((i = ${#dirs[@]} - 1; i >= 0; i--)); do offer "${dirs[i]}"; done
done
offer "$root/.cache/postgres/bin"
exit 1
