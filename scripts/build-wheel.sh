#!/usr/bin/env bash
# Builds a manylinux_2_28 wheel for x86-64 into dist/, on Debian 12. It needs micromamba.
#   build-wheel.sh [FOLDER_FOR_TOOLS]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
tools=${1:-$root/build-wheel}
conda=$tools/conda

# Each library must make do with the C and C++ runtimes of 2018. conda-forge's builds of oneDNN, of
# Highway and of newer ICUs do not, so oneDNN comes from Intel's wheels and Highway from Debian.
if [[ ! -e $tools/ready ]]; then
  micromamba create --quiet --yes --prefix "$conda" --channel conda-forge \
    gxx_linux-64=13 sysroot_linux-64=2.28 icu=68 eigen=3.4 cli11 nlohmann_json 'spdlog>=1.15' fmt libcurl openssl \
    xxhash zlib zstd snappy lz4-c brotli libzip expat
  python3 -m venv "$tools/python"
  "$tools/python/bin/pip" install --quiet auditwheel patchelf onednn-devel-cpu-gomp==2023.2.0
  (cd "$tools" && apt-get download -qq libhwy1 libhwy-dev)
  for package in "$tools"/libhwy*.deb; do dpkg-deb --extract "$package" "$tools/debian"; done

  mkdir -p "$tools/licences"
  cp -r "$tools/python/share/doc/onednn" "$tools/debian/usr/share/doc/libhwy1" "$tools/licences"
  sed -n 's/.*"extracted_package_dir": "\(.*\)".*/\1/p' "$conda"/conda-meta/*.json | while read -r package; do
    [[ ! -d $package/info/licenses ]] || cp -r "$package/info/licenses" "$tools/licences/${package##*/}"
  done
  touch "$tools/ready"
fi

export PATH=$tools/python/bin:$PATH
export CC=$conda/bin/x86_64-conda-linux-gnu-gcc CXX=$conda/bin/x86_64-conda-linux-gnu-g++
export LDFLAGS="-static-libstdc++ -static-libgcc -Wl,-rpath-link,$conda/lib"
rm -rf "$tools/untagged"
pip wheel --quiet "$root" --wheel-dir "$tools/untagged" -C build-dir="$tools/build" \
  -C cmake.define.CMAKE_PREFIX_PATH="$conda;$tools/python" -C cmake.define.CMAKE_IGNORE_PREFIX_PATH="/usr;/" \
  -C cmake.define.hwy_DIR="$tools/debian/usr/lib/x86_64-linux-gnu/cmake/hwy" \
  -C cmake.define.CMAKE_BUILD_RPATH="$conda/lib" \
  -C cmake.define.LORAMUON_CUDA=OFF -C cmake.define.LORAMUON_LICENCES="$tools/licences"
# This fails if anything in the wheel needs a newer system. The wheel has libgomp already.
auditwheel repair --plat manylinux_2_28_x86_64 --only-plat --exclude libgomp.so.1 \
  --wheel-dir "$root/dist" "$tools"/untagged/*.whl
