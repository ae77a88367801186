#include "kernels/backend.h"

#include <dlfcn.h>

#include <glob.h>
#include <cstdlib>
#include <filesystem>

#include "kernels/machine.h"

namespace loramuon {
namespace {

// NVIDIA's wheels put cuBLAS and NCCL where no loader looks. Once loaded, they serve by their
// names.
void load_libraries_of_wheels(const std::filesystem::path& environment) {
  for (const char* library : {"libcublasLt.so.*", "libcublas.so.*", "libnccl.so.*"}) {
    glob_t found{};
    glob((environment / "lib*/python*/*-packages/nvidia/*/lib" / library).c_str(), 0, nullptr,
         &found);
    for (std::size_t i = 0; i < found.gl_pathc; ++i)
      dlopen(found.gl_pathv[i], RTLD_LAZY | RTLD_LOCAL);
    globfree(&found);
  }
}

CudaAttempt open_module(const std::filesystem::path& path, Index local_rank) {
  // Never unloaded: the device's code lives in it.
  void* module = dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL);
  void* entry = module != nullptr ? dlsym(module, "loramuon_open_device") : nullptr;
  if (entry == nullptr) {
    return {nullptr, std::string("the CUDA module does not load: ") + dlerror()};
  }
  CudaAttempt attempt;
  reinterpret_cast<OpenModuleDevice>(entry)(local_rank, attempt);
  return attempt;
}

}  // namespace

bool built_with_cuda() { return LORAMUON_WITH_CUDA != 0; }
bool built_with_nccl() { return LORAMUON_WITH_NCCL != 0; }

CudaAttempt open_cuda_device(Index local_rank) {
  if (const char* path = std::getenv("LORAMUON_CUDA_MODULE")) return open_module(path, local_rank);
  if (!built_with_cuda()) return {nullptr, "this build has no CUDA backend", true};
  if (dlopen("libcuda.so.1", RTLD_LAZY | RTLD_LOCAL) == nullptr) {
    return {nullptr, "no NVIDIA driver is installed, so there is no CUDA GPU", true};
  }
  const auto folder = program_path().parent_path();
  load_libraries_of_wheels(folder.parent_path());
  const auto beside = folder / "libloramuon_cuda.so";
  return open_module(exists(beside) ? beside : folder / LORAMUON_MODULE_DIR / beside.filename(),
                     local_rank);
}

}  // namespace loramuon
