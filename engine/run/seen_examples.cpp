#include "engine/run/seen_examples.h"

#include <cstring>

#include "data/io/json.h"
#include "data/io/log.h"

namespace loramuon {
namespace {

// The file is this word, a byte with the version, and then the keys.
constexpr std::string_view kSeenMagic = "LMSEEN\n";
constexpr Index kSeenFormat = 1, kLargestSeenFile = Index{1} << 36;

}  // namespace

void SeenExamples::sort() {
  std::ranges::sort(keys_);
  keys_.erase(std::unique(keys_.begin(), keys_.end()), keys_.end());
}

void SeenExamples::add(const std::deque<ExampleKey>& keys) {
  keys_.insert(keys_.end(), keys.begin(), keys.end());
  sort();
}

void SeenExamples::add_those_of(const RunPaths& run) {
  if (run.folder.empty() || !exists(run.seen_examples())) return;
  const std::string bytes = read_file(run.seen_examples(), kLargestSeenFile);
  const std::size_t header = kSeenMagic.size() + 1;
  if (!bytes.starts_with(kSeenMagic) || bytes.size() % sizeof(ExampleKey) != 0)
    throw DataError("{} is damaged: remove it", run.seen_examples().string());
  require_format(bytes[header - 1], kSeenFormat, run.seen_examples().string());
  for (std::size_t place = header; place < bytes.size(); place += sizeof(ExampleKey))
    std::memcpy(&keys_.emplace_back(), &bytes[place], sizeof(ExampleKey));
  sort();
}

void SeenExamples::save(const RunPaths& run) const {
  if (keys_.empty()) return;
  AtomicFile file(run.seen_examples());
  file.write(std::string(kSeenMagic) + static_cast<char>(kSeenFormat));
  file.write(bytes_of<ExampleKey>(keys_));
  file.commit();
}

Overlap SeenExamples::overlap_with(const std::deque<ExampleKey>& keys) const {
  Overlap overlap;
  for (const ExampleKey& key : keys) {
    if (std::ranges::binary_search(keys_, key)) {
      ++overlap.examples;
    } else if (std::ranges::binary_search(keys_, key.prompt, {}, &ExampleKey::prompt)) {
      ++overlap.prompts;
    }
  }
  return overlap;
}

void warn_of(const Overlap& overlap, Index count, const char* what) {
  if (overlap.examples > 0) {
    warn_once(
        "{} of the {} {} are also in the training data, so figures on them look better than they "
        "would on new data",
        overlap.examples, count, what);
  }
  if (overlap.prompts > 0)
    warn_once("{} of the {} {} have a prompt that the training data has with another answer",
              overlap.prompts, count, what);
}

}  // namespace loramuon
