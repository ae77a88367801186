#!/usr/bin/env bash
# Installs and packages the build in build/, and trains with each copy from another folder.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

cmake --install "$root/build" --prefix installed >/dev/null
cpack --config "$root/build/CPackConfig.cmake" -B packages >/dev/null
dpkg-deb --extract packages/loramuon_*.deb unpacked
for prefix in installed unpacked/usr; do
  if readelf --dynamic $prefix/bin/loramuon | grep -F -e "$root" -e libcuda -e libcublas; then
    echo "$prefix depends on the checkout or on CUDA" >&2
    exit 1
  fi
  $prefix/bin/loramuon train $prefix/share/loramuon/configs/paper/rank2.json --out $prefix/run --stop-after 1 \
    --set data.train=$prefix/share/doc/loramuon/README.md
  "$root/scripts/try-installed.sh" $prefix "$root/tests/fixtures/models/llama" >/dev/null
done
