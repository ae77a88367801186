#!/usr/bin/env bash
# scripts/install-deps.sh on systems made of stand-in commands: nothing is really installed.
set -euo pipefail
script=$(cd "$(dirname "$0")/.." && pwd)/scripts/install-deps.sh
system=$(mktemp -d)
trap 'rm -rf "$system"' EXIT
ln -s "$(command -v cat)" "$(command -v env)" "$system"

provide() { printf '#!/bin/sh\n%s\n' "$2" >"$system/$1" && chmod +x "$system/$1"; }
expect() {  # exit status, words of the output
  local status=0 output
  output=$(PATH=$system "$BASH" "$script" 2>&1 </dev/null) || status=$?
  [[ $status == "$1" && $output == *"$2"* ]] || { echo "expected $1 and '$2'; got $status: $output"; exit 1; }
}

expect 0 "This system has no apt"
provide apt-get 'echo "apt-get $*"'
provide dpkg-query '[ "$3" = libdnnl-dev ] || echo installed'
provide id 'echo 1000'
expect 1 "administrator run: apt-get install libdnnl-dev"
provide sudo '[ "$1" = -n ] || echo "sudo $*"'
expect 0 "sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends libdnnl-dev"
rm "$system/sudo"
provide dpkg-query '[ "$3" = openmpi-bin ] || echo installed'
expect 0 "apt-get install openmpi-bin"
