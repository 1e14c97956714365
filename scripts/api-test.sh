#!/usr/bin/env bash
# Fails if the work tree's Go API is incompatible with that of any release.
# $1 is the apidiff program.
set -euo pipefail
apidiff=$(realpath "${1:?Usage: api-test.sh APIDIFF}")
root=$(cd "$(dirname "$0")/.." && pwd)
module=$(go -C "$root" list -m)

work=$(mktemp -d "${TMPDIR:-/tmp}/chiidem-api.XXXXXX")
trap 'rm -rf "$work"' EXIT

# describe writes the API of the module in folder $1 to the file $2.
describe() { (cd "$1" && "$apidiff" -m -w "$2" "$module"); }

"$root/scripts/released.sh" "$work" >"$work/releases"
describe "$root" "$work/tree.api"
status=0
while read -r release; do
	describe "$release" "$release.api"
	# apidiff exits with 0 whatever it finds, and names each internal package that it skips.
	"$apidiff" -m -incompatible "$release.api" "$work/tree.api" >"$work/changes" 2>"$work/log" || {
		cat "$work/log" >&2
		exit 1
	}
	if [[ -s $work/changes ]]; then
		echo "The API is incompatible with release ${release##*/}:" >&2
		cat "$work/changes" >&2
		status=1
	else
		echo "ok: the API is compatible with release ${release##*/}"
	fi
done <"$work/releases"
exit $status
