#!/usr/bin/env bash
# Runs the goose command at the version in go.mod. It is built into .cache/ on
# first use, with no driver but PostgreSQL's, and adds nothing to go.mod.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

module=github.com/pressly/goose/v3
version=$(go -C "$root" list -m -f '{{.Version}}' $module)
dir=$root/.cache/goose-$version
if [[ ! -x $dir/goose ]]; then
	echo "Building goose $version" >&2
	GOBIN=$dir go install \
		-tags no_azuresql,no_clickhouse,no_libsql,no_mssql,no_mysql,no_sqlite3,no_vertica,no_ydb \
		"$module/cmd/goose@$version"
fi
exec "$dir/goose" "$@"
