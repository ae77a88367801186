#include "engine/cli/common.h"

namespace loramuon {

ExitStatus run_schema(const Invocation& /*call*/) {
  fmt::print("{}\n", to_text(config_schema(), 2));
  return kDone;
}

}  // namespace loramuon
