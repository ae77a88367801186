#!/usr/bin/env bash
# What a newcomer does first, with an installed copy and its own examples.
#   try-installed.sh PREFIX MODEL
set -euo pipefail
program=$1/bin/loramuon
examples=$1/share/loramuon/examples
"$program" finetune "$2" "$examples/repairs.csv" --out "$1/repairs"
"$program" chat "$1/repairs" --prompt "The hall light flickers." --tokens 30
"$program" export "$1/repairs" --format gguf --dtype q8_0 --out "$1/repairs.gguf"

"$program" finetune "$2" "$examples/teams.parquet" --out "$1/teams"
"$program" eval "$1/teams" --data "$examples/teams/test.csv" --score
"$program" predict "$1/teams" "$examples/teams/test.csv" --out "$1/answered.csv"
