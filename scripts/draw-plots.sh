#!/usr/bin/env bash
# Draws the manual's plots of losses again, from the tables in docs/results. It trains nothing.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

draw() { # sweep file, table, figure of its report
  name=$(basename "$1" .json)
  "${LORAMUON:-build/loramuon}" sweep "$1" --known "docs/results/$2" --out "$scratch/$name" --device cpu
  cp "$scratch/$name/$3" "docs/results/$name.svg"
}
for sweep in rank width depth gauge optimizers; do
  draw configs/paper/reduced/$sweep.json runs.csv rates.svg
done
draw configs/paper/rebalance.json runs.csv paired.svg
