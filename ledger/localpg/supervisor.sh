# Runs PostgreSQL until standard input closes, then removes the temporary folder.
# The first line of input names the binaries. File 3 holds the cluster's lock.
cluster=$1 temp=$2 throwaway=$3
data=$cluster/data
trap 'rm -rf "$temp"' EXIT
IFS= read -r bin || exit 0

stop=INT nosync=
if "$throwaway"; then stop=QUIT nosync=--no-sync; fi

# The rename keeps an interrupted initdb from passing for a database.
if [ ! -d "$data" ]; then
	rm -rf "$data.new"
	"$bin/initdb" -D "$data.new" -U postgres -A trust -E UTF8 --no-locale $nosync </dev/null || exit
	mv "$data.new" "$data" || exit
fi

# The lock shows that our last server is gone, whoever has its process ID now.
if grep -qs /chiidem-pg- "$data/postmaster.pid"; then rm "$data/postmaster.pid"; fi

"$bin/postgres" -D "$data" -k "$temp" -p 5432 -c listen_addresses= -c max_connections=300 &
server=$!

# TERM ends a server so young that it still ignores the other signal.
exec 4<&0
{ read -r _ <&4; kill -TERM "$server"; kill -"$stop" "$server"; } 3<&- &
watcher=$!

wait "$server"
status=$?
kill "$watcher" 2>/dev/null
wait
exit "$status"
