#!/usr/bin/env bash
# Checks the includes, format, clang-tidy, ruff and mypy.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/check-layers.sh
git ls-files -z '*.cpp' '*.h' '*.cu' '*.cuh' | xargs -0 clang-format --dry-run --Werror

[[ -x .venv/bin/mypy ]] || { python3 -m venv .venv && .venv/bin/pip install --quiet 'ruff>=0.6' 'mypy>=1.11'; }
.venv/bin/ruff check .
.venv/bin/ruff format --check scripts
.venv/bin/mypy

# Without the CUDA toolkit, every .cu file appears once: as the emulation compiles it for the host.
cmake -S . -B build-lint --log-level=NOTICE -DCMAKE_CXX_COMPILER=clang++ -DLORAMUON_TESTS=ON -DLORAMUON_CUDA=OFF \
  -DLORAMUON_WERROR=ON -DCMAKE_UNITY_BUILD=ON -DCMAKE_UNITY_BUILD_BATCH_SIZE=0
sed -n 's/^ *"file": "\(.*\)",\?$/\1/p' build-lint/compile_commands.json | sort -u |
  xargs -d '\n' -n 1 -P "$(nproc)" clang-tidy -p build-lint --config-file=.clang-tidy --quiet
