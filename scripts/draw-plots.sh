#!/usr/bin/env bash
# Draws the manual's plots of losses again, from the tables in docs/results. It trains nothing.
#   draw-plots.sh [E2E_DEVSET_CSV]
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

draw() { # sweep file, table, figure of its report, [name, options...]
  name=${4:-$(basename "$1" .json)}
  "${LORAMUON:-build/loramuon}" sweep "$1" --known "docs/results/$2" --out "$scratch/$name" --device cpu "${@:5}"
  cp "$scratch/$name/$3" "docs/results/$name.svg"
}
for sweep in rank width depth gauge optimizers; do
  draw configs/paper/reduced/$sweep.json runs.csv rates.svg
done
draw configs/paper/rebalance.json runs.csv paired.svg
(($# == 0)) || draw configs/finetune/optimizers.json e2e-distilgpt2.csv rates.svg finetuning --set "data.train=$1"
