#!/usr/bin/env bash
# Fails on an include against the arrows of docs/architecture.md, on files that include each other,
# and on a source file that lies in no folder of the map.
set -euo pipefail
cd "$(dirname "$0")/.."

# A folder may include itself, the folders before it on its line, and those after the colon.
map='numbers :
kernels kernels/cpu kernels/checks : numbers
kernels/cuda : numbers kernels
model : numbers kernels kernels/cpu
optim : numbers kernels kernels/cpu
data/io data/hub data/tokenizer data/chat data/parquet data/xlsx data/corpus : numbers
engine/config engine/exchange engine/run engine/job engine/infer engine/score engine/objective engine/train engine/search engine/report engine/cli : *'

mapfile -t sources < <(find numbers kernels model optim data engine -name '*.cpp' -o -name '*.h' -o -name '*.cu*')
awk -v map="$map" '
  function folder(path) { sub(/\/[^\/]*$/, "", path); return path }
  function stem(path) { sub(/\.[a-z]*$/, "", path); return path }
  function fail(message) { print message > "/dev/stderr"; failed = 1 }
  BEGIN {
    for (row = split(map, rows, "\n"); row > 0; --row) {
      split(rows[row], sides, ":")
      for (i = split(sides[1], own, " "); i > 0; --i) {
        for (j = 1; j <= i; ++j) may[own[i], own[j]] = 1
        for (j = split(sides[2], below, " "); j > 0; --j) may[own[i], below[j]] = 1
      }
    }
  }
  FNR == 1 && !may[folder(FILENAME), folder(FILENAME)] { fail(FILENAME ": in no folder of the map") }
  /^#include "/ {
    split($0, parts, "\"")
    from = folder(FILENAME)
    if (!may[from, folder(parts[2])] && !(may[from, "*"] && parts[2] !~ /^(engine|tests)\//))
      fail(FILENAME ":" FNR ": " from " may not include " parts[2])
    print stem(FILENAME), stem(parts[2])
  }
  END { exit failed }' "${sources[@]}" | tsort >/dev/null
