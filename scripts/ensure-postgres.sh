#!/usr/bin/env bash
# Usage: ensure-postgres.sh VERSION
# Gets PostgreSQL's binaries if the machine has none: that version from
# conda-forge, else the system's package, else it says what to install.
set -euo pipefail
version=${1:?usage: ensure-postgres.sh VERSION}
cd "$(dirname "$0")/.."

if scripts/find-postgres.sh >/dev/null; then exit; fi
if [[ -n ${CHIIDEM_PG_BIN:-} ]]; then exit 1; fi

if bin=$(scripts/fetch-postgres.sh "$version"); then
	mkdir -p .cache
	ln -sfn "$(dirname "$bin")" .cache/postgres
	exit
fi

if [[ $EUID == 0 ]] && command -v apt-get >/dev/null; then
	if scripts/apt-install.sh postgresql; then exit; fi
fi

cat >&2 <<'TEXT'
PostgreSQL's server is not installed, and could not be downloaded. Do one of these:
  sudo apt-get install postgresql     (Debian, Ubuntu)
  brew install postgresql@18          (Homebrew)
  put micromamba on PATH              (no root; make then downloads the server)
  export CHIIDEM_PG_BIN=<the folder that holds initdb and postgres>
TEXT
exit 1
