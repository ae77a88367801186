#!/usr/bin/env bash
# Each fused kernel must use tensor cores, and each kernel over packs must load 16 bytes at a time.
#   ptx_test.sh FOLDER_OF_PTX
set -euo pipefail
shopt -s nullglob
files=("$1"/*.compute_80.ptx)
((${#files[@]})) || exit 77  # a build for other GPUs
cat "${files[@]}" | awk '
  /\.entry / { kernel = $0; wanted = "" }
  /\.entry .*fused_[a-z]*_kernel/ { wanted = "wmma.mma.sync.*bf16"; ++fused }
  /\.entry .*(PackILi8E|normalize|rotate|cross_entropy|scatter)/ { wanted = "ld.*\\.v4\\.[ub]32"; ++packed }
  /\.entry / && wanted != "" { lacking[kernel] = wanted }
  wanted != "" && $0 ~ wanted { delete lacking[kernel] }
  END {
    for (kernel in lacking) { print kernel " has no " lacking[kernel]; failed = 1 }
    print fused " fused kernels, " packed " over packs"
    exit failed || fused < 12 || packed < 13
  }'
