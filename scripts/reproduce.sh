#!/usr/bin/env bash
# Runs every experiment of the paper. Run it again to continue after a stop.
#   reproduce.sh [FOLDER] [--reduced] [options for `loramuon sweep`, such as --dry-run]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
out=runs/paper
if (($#)) && [[ $1 != -* ]]; then
  out=$1
  shift
fi
configs=$root/configs/paper
options=()
for option in "$@"; do
  if [[ $option == --reduced ]]; then configs=$root/configs/paper/reduced; else options+=("$option"); fi
done

for sweep in rank width depth gauge rebalance adamw; do
  echo "== $sweep"
  config=$configs/$sweep.json
  [[ $sweep != rebalance ]] || config=$root/configs/paper/rebalance.json # it has one size
  "${LORAMUON:-$root/build/loramuon}" sweep "$config" --out "$out/$sweep" --resume "${options[@]}"
  # The sweeps have cells in common.
  [[ ! -d $out/$sweep/cells ]] || options+=(--reuse "$out/$sweep")
done
