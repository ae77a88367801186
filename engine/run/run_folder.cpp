#include "engine/run/run_folder.h"

#include "kernels/error.h"

namespace loramuon {

std::unique_ptr<File> lock_folder(const Path& folder) {
  if (exists(folder) && !is_directory(folder)) {
    throw InputError("{} is a file: --out must name a folder", folder.string());
  }
  create_directories(folder);
  auto lock = std::make_unique<File>(folder, File::Mode::read);
  if (!lock->try_lock()) {
    throw InputError("{} is locked: another process is writing to it", folder.string());
  }
  return lock;
}

}  // namespace loramuon
