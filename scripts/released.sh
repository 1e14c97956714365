#!/usr/bin/env bash
# Unpacks every released commit from git history into a folder of its own under
# $1, and prints those folders, oldest first.
set -euo pipefail

# The one list of releases. Add each new one at the end.
releases=(
	eaed21c3eb11d3c36473a9b8d191b3cdd4a123bb
)

root=$(cd "$(dirname "$0")/.." && pwd)
into=${1:?Usage: released.sh FOLDER}
for commit in "${releases[@]}"; do
	git -C "$root" cat-file -e "$commit^{commit}" || {
		echo "The released commit $commit is not in this checkout's git history." \
			"Use a full clone, or run git fetch --unshallow." >&2
		exit 1
	}
	dir=$into/${commit:0:7}
	mkdir "$dir"
	git -C "$root" archive "$commit" | tar -x -C "$dir"
	echo "$dir"
done
