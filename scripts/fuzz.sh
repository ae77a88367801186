#!/usr/bin/env bash
# Fuzzes the file readers under ASan and UBSan, starting from the test fixtures.
# Those of gguf are made by build/loramuon.
#   fuzz.sh [SECONDS_EACH] [TARGET...]
set -euo pipefail
cd "$(dirname "$0")/.."
seconds=${1:-600}
targets=("${@:2}")
((${#targets[@]})) || targets=(safetensors checkpoint shard tokenizer text records parquet workbook number_format template gguf)

cmake --preset fuzz --log-level=NOTICE >/dev/null
cmake --build --preset fuzz --parallel "$(nproc)"
fixtures=tests/fixtures
for target in "${targets[@]}"; do
  corpus=build-fuzz/corpus/$target
  mkdir -p "$corpus"
  case $target in
    safetensors) cp $fixtures/models/llama/model-*.safetensors $fixtures/format1/run/model.safetensors "$corpus" ;;
    checkpoint) cp $fixtures/format1/run/checkpoint.safetensors "$corpus" ;;
    gguf) for family in gpt2 llama gemma3_text phi3; do
      [[ -e $corpus/$family ]] || build/loramuon export $fixtures/models/$family --format gguf --dtype q4_0 --out "$corpus/$family"
    done ;;
    shard) cp $fixtures/format1/corpus.bin $fixtures/models/gpt2/prompt.bin "$corpus" ;;
    tokenizer) for family in gpt2 llama qwen2; do cp $fixtures/models/$family/tokenizer.json "$corpus/$family"; done ;;
    text) cp configs/finetune/instructions.json "$corpus" && iconv -t UTF-16 $fixtures/format1/corpus.txt >"$corpus/wide" ;;
    records) cp $fixtures/format1/pairs.jsonl $fixtures/format2/talk.json "$corpus" && printf 'question;answer\n"a""\n";b\n' >"$corpus/table" ;;
    parquet) cp $fixtures/tables/*.parquet "$corpus" ;;
    workbook) for part in _rels/.rels xl/{_rels/workbook.xml.rels,workbook.xml,styles.xml,sharedStrings.xml,worksheets/sheet{1,2}.xml}; do
      unzip -p $fixtures/tables/libreoffice.xlsx $part && printf '\0'
    done >"$corpus/parts" ;;
    number_format) unzip -p $fixtures/tables/libreoffice.xlsx xl/styles.xml | grep -oP 'formatCode="\K[^"]*' | split -l 1 - "$corpus/" ;;
    template) grep '{[{%]' $fixtures/templates.json | sed 's/^ *"//; s/": ".*//' | split -l 1 - "$corpus/" ;;
    *) echo "There is no target $target" >&2; exit 2 ;;
  esac
  LORAMUON_FUZZ_TARGET=$target build-fuzz/tests/fuzz/fuzz_readers "$corpus" \
    -max_total_time="$seconds" -timeout=20 -artifact_prefix="build-fuzz/$target-" -verbosity=0 -print_funcs=0 -print_final_stats=1
done
