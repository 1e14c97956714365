#!/usr/bin/env bash
# Usage: fetch-postgres.sh VERSION
# Installs conda-forge's build of that PostgreSQL version, once, and prints its
# bin folder. Needs micromamba, but not root.
set -euo pipefail
version=${1:?usage: fetch-postgres.sh VERSION}

# This build works only where it was installed. Under root the server runs as
# another user, who may not reach into the checkout.
cache=$(cd "$(dirname "$0")/.." && pwd)/.cache
if [[ $EUID == 0 ]]; then
	cache=/var/cache/chiidem
	umask 022
fi
dir=$cache/postgres-$version

if [[ ! -e $dir/installed ]]; then
	if ! command -v micromamba >/dev/null; then
		echo "Downloading PostgreSQL $version needs micromamba, which is not on PATH." >&2
		exit 1
	fi
	echo "Downloading PostgreSQL $version from conda-forge" >&2
	rm -rf "$dir"
	micromamba create --yes --quiet --prefix "$dir" --override-channels --channel conda-forge "postgresql=$version" >&2
	"$dir/bin/postgres" --version >&2
	touch "$dir/installed"
fi
echo "$dir/bin"
