#!/usr/bin/env bash
# Usage: fuzz.sh TIME PACKAGE...
# Runs each fuzz target for TIME, one after another, as `go test -fuzz` requires.
set -euo pipefail
time=${1:?usage: fuzz.sh TIME PACKAGE...}
shift

targets=$(go test -list '^Fuzz' "$@" |
	awk '/^Fuzz/ { names[n++] = $1 } /^ok/ { for (i = 0; i < n; i++) print $2, names[i]; n = 0 }')
if [[ -z $targets ]]; then
	echo "No fuzz targets in $*" >&2
	exit 1
fi
# By default Go spends up to a minute shrinking each new input, and fuzzes nothing meanwhile.
while read -r package target; do
	echo "$package: $target"
	go test -run '^$' -fuzz "^$target\$" -fuzztime "$time" -fuzzminimizetime 1s "$package" </dev/null
done <<<"$targets"
