#!/usr/bin/env bash
# Runs the experiments of the paper that docs/results/runs.csv lacks, or with --fresh all of them.
# Run it again to continue after a stop.
#   reproduce.sh [FOLDER] [--reduced] [--fresh] [options for `loramuon sweep`, such as --dry-run]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
out=runs/paper
if (($#)) && [[ $1 != -* ]]; then
  out=$1
  shift
fi
configs=$root/configs/paper
options=()
known=(--known "$root/docs/results/runs.csv")
for option in "$@"; do
  case $option in
    --reduced) configs=$root/configs/paper/reduced ;;
    --fresh) known=() ;;
    --set | --set=*) known=() options+=("$option") ;; # the table has no runs of other settings
    *) options+=("$option") ;;
  esac
done

for sweep in rank width depth gauge rebalance adamw; do
  echo "== $sweep"
  config=$configs/$sweep.json
  [[ $sweep != rebalance ]] || config=$root/configs/paper/rebalance.json # it has one size
  "${LORAMUON:-$root/build/loramuon}" sweep "$config" --out "$out/$sweep" --resume "${known[@]}" "${options[@]}"
  # The sweeps have cells in common.
  [[ ! -d $out/$sweep/cells ]] || options+=(--reuse "$out/$sweep")
done
