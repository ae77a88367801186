#!/usr/bin/env bash
# For whoever has a GPU: runs every check on it, and writes one file to attach to a bug report.
# It builds first. PYTHON names an interpreter that has scripts/requirements.txt.
#   gpu-report.sh [FILE]
set -uo pipefail
report=$(realpath "${1:-gpu-report.txt}")
cd "$(dirname "$0")/.." || exit
python=${PYTHON:-python3}
failed=0
: >"$report" || exit

say() { echo "$*" | tee -a "$report"; }
step() {
  printf '\n==== %s\n' "${*:2}" >>"$report"
  if "${@:2}" >>"$report" 2>&1; then say "ok       $1"; else say "FAILED   $1" && failed=1; fi
}
# Runs a step if the words before -- succeed.
step_if() {
  local name=$1 condition=()
  shift
  while [[ $1 != -- ]]; do condition+=("$1") && shift; done
  if "${condition[@]}" &>/dev/null; then step "$name" "${@:2}"; else say "skipped  $name"; fi
}
has_real() { [[ -z ${LORAMUON_CUDA_MODULE:-} ]] && command -v "$1"; }
has_real_torch() { has_real "$python" && "$python" -c 'import peft, torch; assert torch.cuda.is_available()'; }

[[ -z ${LORAMUON_CUDA_MODULE:-} ]] || say "This is the emulation: nothing below ran on a GPU."
step_if version git rev-parse HEAD -- git describe --always --dirty
step_if driver has_real nvidia-smi -- nvidia-smi
step_if toolkit command -v nvcc -- nvcc --version
step configure cmake --preset tests
step build cmake --build --preset tests --parallel "$(nproc)"
step doctor build/loramuon doctor --device cuda
step "GPU tests" ctest --test-dir build -L '^gpu$' --output-on-failure
for tool in memcheck racecheck synccheck; do
  step_if "compute-sanitizer $tool" has_real compute-sanitizer -- \
    compute-sanitizer --tool $tool --error-exitcode 1 build/loramuon doctor --device cuda
done
step_if "comparison with PyTorch" has_real_torch -- \
  "$python" scripts/benchmark.py --device cuda --corpus docs/config.md --jobs dense rank32 gpt2
echo "The report is in $report. It names this machine's GPUs and paths."
exit $failed
