#pragma once

#include "engine/exchange/base_model.h"

namespace loramuon {

// What an export is made from.
struct TrainedModel {
  const BaseModel& base;
  std::string base_name;  // as other tools should find it
  Adapters adapters;
  double alpha;
  const SafetensorsFile& weights;  // a run's, or a checkpoint
  Path tokenizer_file;
};

inline void create_export_folder(const Path& folder) {
  if (exists(folder) && !(is_directory(folder) && is_empty(folder))) {
    throw InputError("{} already exists and is not an empty folder: choose another --out",
                     folder.string());
  }
  create_directories(folder);
}

}  // namespace loramuon
