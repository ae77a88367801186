#!/usr/bin/env bash
# Builds build/loramuon. Arguments go to CMake.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
cmake -S "$root" -B "$root/build" --log-level=NOTICE "$@"
cmake --build "$root/build" --parallel "$(nproc)"
