#pragma once

#include "engine/exchange/trained_model.h"

namespace loramuon {

// A folder that is marked until the export is whole, so that a killed one can be made again.
// Write the file that makes it loadable last.
class ExportFolder {
 public:
  explicit ExportFolder(Path folder);
  ExportFolder(const ExportFolder&) = delete;
  ExportFolder& operator=(const ExportFolder&) = delete;
  ~ExportFolder();

  void finish();

 private:
  void clear() const;

  Path folder_;
  std::unique_ptr<File> lock_;
  std::optional<SignalCleanup> cleanup_;  // until the export is whole
};

// The tokenizer, with the chat template and the end tokens that training used.
void write_tokenizer_files(const TrainedModel& model, const Path& folder);

}  // namespace loramuon
