#include "engine/run/sweep_folder.h"

#include "data/io/json.h"
#include "kernels/error.h"

namespace loramuon {
namespace {

constexpr const char* kMarkerFile = "sweep.json";

}  // namespace

bool holds_sweep(const Path& folder) {
  return exists(folder / kMarkerFile) && exists(folder / "cells");
}

void require_sweep_format(const Path& folder) {
  const Path marker = folder / kMarkerFile;
  require_format(
      reading(marker.string(), [&] { return read_json(marker).value("format_version", Index{0}); }),
      kSweepFormat, marker.string());
}

void begin_sweep(const Path& folder, bool resume) {
  const Path marker = folder / kMarkerFile;
  if (holds_sweep(folder)) {
    if (!resume) {
      throw InputError(
          "{} already holds a sweep: pass --resume to continue it, or choose another --out",
          folder.string());
    }
    return require_sweep_format(folder);
  }
  for (const char* name :
       {kMarkerFile, "summary.json", "results.csv", "report.html", "tuned.json"}) {
    if (exists(folder / name)) {
      throw InputError("{} exists and is not part of a sweep: choose another --out",
                       (folder / name).string());
    }
  }
  create_directories(folder / "cells");
  write_json(marker, {{"format_version", kSweepFormat}});
}

}  // namespace loramuon
