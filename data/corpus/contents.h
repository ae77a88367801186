// What the records of some files say, with a warning for each thing that is not as it was written.
#pragma once

#include "data/corpus/content.h"
#include "data/corpus/data_file.h"

namespace loramuon {

// It may add to the content's notes, and returns whether it made use of the record.
using ContentSink = std::function<bool(Content& content, const Record& record)>;

// Hands over each usable record, and returns the count of those that were skipped. Without
// `needs_answer` it hands over the others too.
Index read_contents(std::span<const DataFile> files, const FileSettings& settings,
                    const ContentSink& take, bool needs_answer = true);

}  // namespace loramuon
