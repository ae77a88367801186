#!/usr/bin/env bash
# Installs the committed tree from its git URL, and then the wheel that build-wheel.sh has left in
# dist/, each into a fresh environment. With each it does what try-installed.sh does.
#   check-wheel.sh [MODEL]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
model=${1:-$root/tests/fixtures/models/llama}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
export PIP_DISABLE_PIP_VERSION_CHECK=1
wheel=$(ls "$root"/dist/loramuon-*manylinux*.whl)

python3 -m venv from-git
from-git/bin/pip install --quiet "git+file://$root@$(git -C "$root" rev-parse HEAD)"
python3 -m venv from-wheel
SECONDS=0
from-wheel/bin/pip install --quiet --no-index "$wheel"
echo "$(basename "$wheel") has $(($(stat -c %s "$wheel") / 1000000)) MB, and installs in $SECONDS s"

for prefix in from-git from-wheel; do
  if ldd $prefix/bin/loramuon | grep '=>' | grep -vE "$prefix/|lib(c|m|dl|rt|pthread|resolv|gcc_s|stdc\+\+)\.so"; then
    echo "$prefix needs those libraries of the system" >&2
    exit 1
  fi
  "$root/scripts/try-installed.sh" $prefix "$model"
done
said=$(OMPI_COMM_WORLD_SIZE=2 from-wheel/bin/loramuon doctor 2>&1 || true)
[[ $said == *"no MPI"* ]]
