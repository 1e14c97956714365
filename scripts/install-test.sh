#!/usr/bin/env bash
# Installs the work tree into new modules as a user would: by the README's lines,
# from a git URL and from a module zip. Each time, the README's quick start and
# the installed ledgerctl must work on a private PostgreSQL.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
module=github.com/chiidem/idempotency

work=$(mktemp -d "${TMPDIR:-/tmp}/chiidem-install.XXXXXX")
trap 'rm -rf "$work"' EXIT

# block prints the README's first fenced block in language $1, looking only in
# the section with heading $2 if that is given.
block() {
	awk -v fence="\`\`\`$1" -v heading="${2:-}" '
		{ sub(/\r$/, "") }
		inside && /^```/ { exit }
		inside { print; found = 1; next }
		/^## / { section = $0 }
		$0 == fence && (heading == "" || section == heading) { inside = 1 }
		END { exit !found }' "$root/README.md" || {
		echo "README.md has no $1 block${2:+ under \"$2\"}." >&2
		return 1
	}
}
block go >"$work/main.go"
block sh '## Install' >"$work/install.sh"

go -C "$root" build -o "$work/check" ./scripts/install
CHIIDEM_PG_BIN=$("$root/scripts/find-postgres.sh") || {
	echo "PostgreSQL's server is not installed: run make postgres." >&2
	exit 1
}
export CHIIDEM_PG_BIN

# A repository of its own needs nothing of the checkout's, which may be shallow,
# detached, another user's or absent.
export GIT_CONFIG_GLOBAL=/dev/null
unset GIT_DIR GIT_WORK_TREE GIT_INDEX_FILE
repo=$work/idempotency.git
git -c init.defaultBranch=main init --quiet --bare "$repo"
git -C "$root" --git-dir="$repo" --work-tree=. add --all
tree=$(git -C "$repo" write-tree)
commit=$(git -C "$repo" -c user.name=install-test -c user.email=install-test@localhost commit-tree -m Snapshot "$tree")
# Go caches by version, so other content must have another one.
version=v0.0.0-tree${tree:0:12}
git -C "$repo" update-ref HEAD "$commit"
git -C "$repo" tag "$version"

# The user's module cache is only read, as a proxy. Ours keeps its path between
# runs, because the build cache knows a dependency by its folder.
downloaded=file://$(go env GOMODCACHE)/cache/download
GOPROXY=$downloaded,$(go env GOPROXY)
GOFLAGS="$(go env GOFLAGS) -modcacherw"
export GOPROXY GOFLAGS GOMODCACHE=$root/.cache/install-test GOWORK=off

forget() { rm -rf "$GOMODCACHE"/{,cache/download/}"$module"* "$GOMODCACHE/cache/vcs"; }

# try runs from_$1 in a new module, and then what it installed.
try() (
	echo "== Installing from $1"
	forget
	mkdir "$work/$1"
	cd "$work/$1"
	export GOBIN=$PWD/bin
	go mod init example.com/shop 2>/dev/null
	cp ../main.go .
	"from_$1"
	go build -o bin/shop .
	"$work/check" bin/shop bin/ledgerctl
)

from_clone() {
	git clone --quiet "file://$repo" ../idempotency
	bash -euo pipefail ../install.sh
}

from_git() {
	export GOPRIVATE=$module GONOPROXY=$module GONOSUMDB=$module GIT_ALLOW_PROTOCOL=file GIT_CONFIG_COUNT=1 \
		GIT_CONFIG_KEY_0=url.file://$repo.insteadOf GIT_CONFIG_VALUE_0=https://$module
	GOPROXY=$downloaded get
}

from_zip() {
	local versions=$work/proxy/$module/@v
	mkdir -p "$versions"
	echo "$version" >"$versions/list"
	echo "{\"Version\":\"$version\"}" >"$versions/$version.info"
	git -C "$repo" show "$version:go.mod" >"$versions/$version.mod"
	# Go refuses a zip that holds a second module.
	git -C "$repo" archive --prefix="$module@$version/" --output="$versions/$version.zip" "$version" ':!scripts/interop'
	export GONOPROXY=none GONOSUMDB=$module
	GOPROXY=file://$work/proxy,$downloaded get
}

# The first try fetched the dependencies, so no outside proxy is asked for a
# module that is not hosted.
get() {
	go get "$module@$version"
	go mod tidy
	go install "$module/ledger/cmd/ledgerctl@$version"
	bin/ledgerctl --version | grep -Fx "ledgerctl $version" || {
		echo "ledgerctl does not report version $version." >&2
		exit 1
	}
}

try clone
try git
try zip
forget
echo "ok: installed three ways in ${SECONDS}s"
