#!/usr/bin/env bash
# Installs what is missing, builds, and runs the tests. Arguments go to CMake.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
"$root/scripts/install-deps.sh" --tests
"$root/scripts/build.sh" -DLORAMUON_TESTS=ON "$@"
ctest --test-dir "$root/build" --parallel "$(nproc)" --timeout 600 --output-on-failure
