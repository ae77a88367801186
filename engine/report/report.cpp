#include "engine/report/report.h"

#include "engine/report/run_report.h"
#include "engine/report/sweep_report.h"
#include "engine/run/sweep_folder.h"
#include "kernels/error.h"

namespace loramuon {

Path write_report(const Path& folder) {
  Page page(folder);
  const RunPaths run{folder};
  if (exists(run.manifest())) {
    describe_run(page, run);
  } else if (exists(run.summary())) {
    const Json summary = read_json(run.summary());
    reading(run.summary().string(), [&] {
      require_format(summary.value("format_version", Index{0}), kSweepFormat,
                     run.summary().string());
      describe_sweep(page, folder, summary);
    });
  } else {
    throw InputError(
        "{} holds neither a run nor a sweep's summary.json; a sweep that was killed gets one from "
        "--resume",
        folder.string());
  }
  return page.save();
}

}  // namespace loramuon
