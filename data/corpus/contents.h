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

// The same in two stages, for slow work. Several threads, numbered from 0, call `prepare` side by
// side. What it returns is then called in the order of the records, and says whether it made use of
// its own.
using ContentPreparer =
    std::function<std::function<bool()>(Content& content, const Record& record, Index thread)>;
Index read_contents(std::span<const DataFile> files, const FileSettings& settings, Index threads,
                    const ContentPreparer& prepare, bool needs_answer = true);

}  // namespace loramuon
