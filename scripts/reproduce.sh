#!/usr/bin/env bash
# Runs every experiment of the paper at full size. Run it again to continue after a stop.
#   reproduce.sh [FOLDER] [options for `loramuon sweep`, such as --dry-run]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
out=runs/paper
if (($#)) && [[ $1 != -* ]]; then
  out=$1
  shift
fi
for sweep in rank width depth gauge rebalance adamw; do
  echo "== $sweep"
  "${LORAMUON:-$root/build/loramuon}" sweep "$root/configs/paper/$sweep.json" --out "$out/$sweep" --resume "$@"
done
