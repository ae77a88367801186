#!/usr/bin/env bash
# Installs the Debian or Ubuntu packages that are missing.
#   install-deps.sh [--tests] [--lint] [--list]
set -euo pipefail

needed=(g++ cmake make libdnnl-dev libhwy-dev libeigen3-dev libcli11-dev nlohmann-json3-dev
        libspdlog-dev libfmt-dev libicu-dev libcurl4-openssl-dev libssl-dev libxxhash-dev
        zlib1g-dev libzstd-dev libsnappy-dev liblz4-dev libbrotli-dev libzip-dev libexpat1-dev)
optional=(libopenmpi-dev openmpi-bin ca-certificates)
for option in "$@"; do
  case $option in
    --tests) needed+=(libgtest-dev libboost-context-dev) ;;
    --lint) needed+=(clang clang-format clang-tidy libomp-dev libclang-rt-dev python3-venv git dpkg-dev file) ;;
    --list) printf '%s\n' "${needed[@]}"; exit 0 ;;
    *) echo "usage: $0 [--tests] [--lint] [--list]" >&2; exit 2 ;;
  esac
done

if ! command -v apt-get >/dev/null || ! command -v dpkg-query >/dev/null; then
  cat >&2 <<'END'
This system has no apt. If the build fails, install these with their development files:
  a C++20 compiler with OpenMP, CMake 3.22, make, oneDNN, Highway 1.0, Eigen 3.4, CLI11,
  nlohmann/json, spdlog, fmt, ICU, libcurl, OpenSSL, xxHash, zlib, zstd,
  Snappy, LZ4, Brotli, libzip and Expat;
  for the tests, GoogleTest and Boost.Context; optionally Open MPI, the CUDA Toolkit and NCCL.
END
  exit 0
fi

missing_of() {
  for package in "$@"; do
    [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] || echo "$package"
  done
}
mapfile -t missing < <(missing_of "${needed[@]}" "${optional[@]}")
((${#missing[@]})) || exit 0

as_root=()
if [[ $(id -u) != 0 ]]; then
  if command -v sudo >/dev/null && { sudo -n true 2>/dev/null || { [[ -t 0 ]] && sudo -v; }; }; then
    as_root=(sudo)
  else
    echo "Packages are missing. Have an administrator run: apt-get install ${missing[*]}" >&2
    [[ -z $(missing_of "${needed[@]}") ]]  # the build can go on without the optional ones
    exit
  fi
fi
echo "Installing ${missing[*]}" >&2
"${as_root[@]}" apt-get update -qq || true  # an unrelated source may be down
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
