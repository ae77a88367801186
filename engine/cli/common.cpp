#include "engine/cli/common.h"

#include <unistd.h>

#include <cmath>

#include "data/io/log.h"
#include "engine/config/overrides.h"
#include "engine/run/origin.h"
#include "kernels/backend.h"
#include "kernels/cpu/cpu_device.h"
#include "kernels/machine.h"

namespace loramuon {
namespace {

Index fair_share(const ProcessGroup& processes) {
  const Index online = sysconf(_SC_NPROCESSORS_ONLN);
  return std::max<Index>(
      std::min(online, read_quotas().cores.value_or(online)) / processes.local_size(), 1);
}

std::string readable(const Json& value) {
  if (value.is_string()) return value.get<std::string>();
  return value.is_number_float() ? fmt::format("{:.6g}", value.get<double>()) : to_text(value);
}

bool is_flat(const Json& value) {
  return std::none_of(value.begin(), value.end(), std::mem_fn(&Json::is_structured));
}

void print_lines(const Json& object, Index depth) {
  const std::string indent(2 * depth, ' ');
  for (const auto& [key, value] : object.items()) {
    if (value.is_object() && depth > 0 && is_flat(value)) {
      std::string cells;
      for (const auto& [name, cell] : value.items()) {
        cells += fmt::format("  {} {:<12}", name, readable(cell));
      }
      fmt::print("{}{:<20}{}\n", indent, key, cells.substr(0, cells.find_last_not_of(' ') + 1));
    } else if (value.is_object() || (value.is_array() && !is_flat(value))) {
      fmt::print("{}{}:\n", indent, key);
      print_lines(value, depth + 1);
    } else {
      fmt::print("{}{}: {}\n", indent, key, readable(value));
    }
  }
}

// `finetune` inherits these from the run that it goes on from. A config must state them.
void warn_of_keys_not_inherited(const Config& config, const std::set<std::string>& given) {
  auto own = config_values(config);
  auto theirs = config_values(source_config(config));
  for (const char* key : {"data.system", "data.template_variables", "data.chat",
                          "model.frozen_precision", "train.precision"}) {
    if (!given.contains(key) && own[key] != theirs[key])
      log_warning("{} was trained with {} = {:.80}, which this config does not set",
                  config.model.init_from, key, to_text(theirs[key]));
  }
}

}  // namespace

Index Invocation::threads() const {
  if (arguments.threads > 0) return arguments.threads;
  return std::min(usable_cores(), fair_share(processes));
}

std::unique_ptr<Device> Invocation::open_device(bool trains) const {
  CudaAttempt cuda;
  if (arguments.device != "cpu") cuda = open_cuda_device(processes.local_rank());
  if (!cuda.device && arguments.device == "cuda") {
    throw InputError("--device cuda: {}", cuda.why_not);
  }
  const auto on_gpus = static_cast<Index>(processes.total(cuda.device ? 1 : 0));
  if (on_gpus != 0 && on_gpus != processes.size()) {
    throw InputError("only {} of the {} ranks have a GPU: give each one, or pass --device cpu",
                     on_gpus, processes.size());
  }
  if (cuda.device && !cuda.device->caveat().empty())
    log_warning("{}: {}", cuda.device->description(), cuda.device->caveat());
  if (cuda.device) return std::move(cuda.device);

  if (arguments.device == "auto" && (trains || !cuda.is_expected))
    log_info("using the CPU: {}", cuda.why_not);
  const Index wanted = arguments.threads > 0 ? arguments.threads : fair_share(processes);
  if (std::getenv("OMPI_COMM_WORLD_SIZE") != nullptr && usable_cores() < wanted) {
    log_warning(
        "mpirun has bound this rank to {} core(s), too few for {} threads: pass --bind-to none to "
        "mpirun",
        usable_cores(), wanted);
  }
  return make_cpu_device(threads());
}

Config load_config(const Invocation& call, const Path& run) {
  const Json json = read_config_json(call.arguments.input, call.arguments.overrides);
  Config config = resolve_config(json, run);
  for (const char* key : {"width", "layers", "heads", "final_norm"}) {
    if (!config.model.pretrained.empty() && member(json, "model").contains(key)) {
      log_warning("model.{} is ignored: model.pretrained decides it", key);
    }
  }
  if (!config.model.init_from.empty() && config.pins.run.empty())
    warn_of_keys_not_inherited(config, keys_in(json));
  return config;
}

void print_result(const Invocation& call, const Json& result) {
  if (!call.processes.is_leader()) return;
  if (call.arguments.json) return fmt::print("{}\n", to_text(result));
  print_lines(result, 0);
}

void stream_text(const Invocation& call, std::string_view text) {
  if (call.arguments.json || !call.processes.is_leader()) return;
  const std::string shown = isatty(STDOUT_FILENO) != 0 ? printable(text) : std::string(text);
  std::fwrite(shown.data(), 1, shown.size(), stdout);
  std::fflush(stdout);
}

}  // namespace loramuon
