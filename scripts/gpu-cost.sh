#!/usr/bin/env bash
# Counts the launches, bytes, FLOPs and device memory of a bf16 fine-tuning step. It needs no GPU.
#   gpu-cost.sh [CONFIG_JSON [SEQUENCESxLENGTH...]]
set -euo pipefail
root=$(realpath "$(dirname "$0")/..")
model=${1:-$root/scripts/shapes/llama-3.2-1b.json}
batches=("${@:2}")
((${#batches[@]})) || batches=(4x512 1x8192)

cmake -S "$root" --preset tests --log-level=NOTICE >&2
cmake --build "$root/build" --parallel "$(nproc)" --target gpu_cost >&2
export LORAMUON_CUDA_MODULE=$root/build/tests/support/cuda_emulation/libloramuon_cuda_emulated.so
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
for batch in "${batches[@]}"; do
  "$root/build/tests/gpu_cost" "$folder" "$model" "${batch%x*}" "${batch#*x}" 2> >(grep -v data.tokenizer >&2)
done
