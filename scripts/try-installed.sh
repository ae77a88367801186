#!/usr/bin/env bash
# What a newcomer does first, with an installed copy and its own example.
#   try-installed.sh PREFIX MODEL
set -euo pipefail
program=$1/bin/loramuon
"$program" finetune "$2" "$1/share/loramuon/examples/repairs.csv" --out "$1/repairs"
"$program" chat "$1/repairs" --prompt "The hall light flickers." --tokens 30
"$program" export "$1/repairs" --format gguf --dtype q8_0 --out "$1/repairs.gguf"
