#!/usr/bin/env bash
# Cross-builds for aarch64 on Debian, and runs the kernel, gradient and optimizer tests under qemu.
# It needs the packages g++-aarch64-linux-gnu and qemu-user, and changes nothing outside build-arm/.
set -euo pipefail
cd "$(dirname "$0")/.."
for program in aarch64-linux-gnu-g++ qemu-aarch64; do
  command -v $program >/dev/null || { echo "Install g++-aarch64-linux-gnu and qemu-user first" >&2; exit 2; }
done
sysroot=$PWD/build-arm/sysroot

if [[ ! -d $sysroot ]]; then
  state=$PWD/build-arm/apt
  mkdir -p "$state"/{lists,archives}/partial
  touch "$state/status"
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
       -o "Dir::State=$state" -o "Dir::State::status=$state/status" -o "Dir::Cache=$state")
  "${apt[@]}" update
  mapfile -t libraries < <(scripts/install-deps.sh --tests --list | grep -e -dev$)
  "${apt[@]}" install -y --download-only --no-install-recommends "${libraries[@]}" libc6-dev libgomp1
  for package in "$state"/archives/*.deb; do dpkg-deb --extract "$package" "$sysroot.partial"; done
  find "$sysroot.partial" -type l -lname '/*' -exec sh -c 'ln -sfn "$1$(readlink "$2")" "$2"' _ "$sysroot" {} \;
  mv "$sysroot.partial" "$sysroot"
fi

cmake -S . -B build-arm --log-level=NOTICE --toolchain cmake/aarch64.cmake \
  -DLORAMUON_TESTS=ON -DLORAMUON_CUDA=OFF -DLORAMUON_MPI=OFF -DLORAMUON_WERROR=ON
cmake --build build-arm --parallel "$(nproc)" --target numerical_tests
# The first CPU has the dot-product instruction, and the second has not.
qemu-aarch64 -L "$sysroot" -cpu neoverse-n1 build-arm/loramuon doctor
qemu-aarch64 -L "$sysroot" -cpu neoverse-n1 build-arm/tests/numerical_tests --gtest_brief=1
qemu-aarch64 -L "$sysroot" -cpu cortex-a72 build-arm/tests/numerical_tests --gtest_brief=1 --gtest_filter='Integer*'
