#include "engine/run/run_task.h"

namespace loramuon {
namespace {
constexpr Index kTaskFormat = 1;
}  // namespace

void save_task(const RunPaths& run, const RunTask& task) {
  write_json(run.task(),
             {{"format_version", kTaskFormat},
              {"task", task.task ? Json(name_of(*task.task)) : Json()},
              {"labels", task.labels},
              {"commonest_answer", task.commonest_answer},
              {"longest_answer", task.longest_answer},
              {"examples", task.examples},
              {"pair_separator", task.pair_separator ? Json(*task.pair_separator) : Json()}});
}

std::optional<RunTask> read_task(const RunPaths& run) {
  if (run.folder.empty() || !exists(run.task())) return std::nullopt;
  const Json json = read_json(run.task());
  return reading(run.task().string(), [&] {
    require_format(json.at("format_version"), kTaskFormat, run.task().string());
    RunTask task{task_named(json.at("task")), json.at("labels").get<Labels>(),
                 json.at("commonest_answer"), json.at("longest_answer")};
    task.examples = json.value("examples", Index{0});
    std::ranges::sort(task.labels);
    if (!json.at("pair_separator").is_null())
      task.pair_separator = json.at("pair_separator").get<std::string>();
    return std::optional(task);
  });
}

}  // namespace loramuon
