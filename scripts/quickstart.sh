#!/usr/bin/env bash
# Installs what is missing, builds, trains rank-32 LoRA-Muon, and prints its loss and a sample.
#   quickstart.sh [TEXT_FILE] [options for `loramuon train`]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
loramuon=$root/build/loramuon
config=$root/configs/quickstart.json

corpus=tinyshakespeare
if (($#)) && [[ $1 != -* ]]; then
  [[ -f $1 ]] || { echo "There is no file $1" >&2; exit 2; }
  corpus=$(realpath "$1")
  shift
fi

# Settled before the build, so that nobody waits minutes to hear that the corpus is out of reach.
can_get_tinyshakespeare() {
  [[ -f ${LORAMUON_DATA_DIR:-}/tinyshakespeare.txt ]] && return
  [[ -f ${XDG_CACHE_HOME:-${HOME:-.}/.cache}/loramuon/tinyshakespeare.txt ]] && return
  command -v curl >/dev/null || return 0  # the engine will find out
  curl --silent --fail --head --max-time 5 --output /dev/null \
    "${LORAMUON_CORPUS_URL:-https://raw.githubusercontent.com/karpathy/char-rnn/master/data/tinyshakespeare/input.txt}"
}
use_own_sources() {
  echo "TinyShakespeare is not here and cannot be downloaded: training on this checkout's docs and sources." >&2
  corpus=$run.txt
  find "$root"/{README.md,docs,kernels,model,optim,data,engine} -type f \( -name '*.md' -o -name '*.h' -o -name '*.cpp' \) -print0 |
    LC_ALL=C sort -z | xargs -0 cat >"$corpus"
}

mkdir -p "$root/runs"
run=$root/runs/quickstart
for ((n = 2; ; n++)); do
  [[ -e $run ]] || break
  run=$root/runs/quickstart-$n
done
if [[ $corpus == tinyshakespeare ]] && ! can_get_tinyshakespeare; then use_own_sources; fi

"$root/scripts/install-deps.sh"
"$root/scripts/build.sh"
if [[ $corpus == tinyshakespeare ]] && ! "$loramuon" plan "$config" --device cpu >/dev/null; then use_own_sources; fi

"$loramuon" train "$config" --out "$run" --set "data.train=$corpus" "$@" >/dev/null
"$loramuon" eval "$run" --device cpu
echo "A sample:"
"$loramuon" sample "$run" --device cpu --tokens 400 --temperature 0.8
echo "The trained model is in $run"
