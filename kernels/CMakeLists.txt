find_package(OpenMP REQUIRED COMPONENTS CXX)
find_package(Eigen3 3.4 REQUIRED NO_MODULE)
find_package(hwy REQUIRED)
find_package(Threads REQUIRED)
# Debian's dnnl-config.cmake demands OpenCL headers that a CPU build does not need.
find_path(DNNL_INCLUDE_DIR dnnl.hpp REQUIRED)
find_library(DNNL_LIBRARY dnnl REQUIRED)

# What every backend builds on; backend modules link it too.
add_library(loramuon_device STATIC tensor.cpp operations.cpp device.cpp)
target_link_libraries(loramuon_device PUBLIC loramuon_numbers)

set(vector_sources cpu/attention.cpp cpu/cached_attention.cpp cpu/elementwise.cpp
                   cpu/integer_attention.cpp cpu/nonlinear.cpp cpu/normalization.cpp
                   cpu/expansion.cpp cpu/integer_matmul.cpp cpu/packed_matmul.cpp
                   cpu/scheme_matmul.cpp cpu/sparse_matmul.cpp cpu/thin_matmul.cpp
                   cpu/tiled_matmul.cpp)
add_library(loramuon_kernels STATIC
  backend.cpp checks/conformance.cpp machine.cpp process_group.cpp
  cpu/cpu_device.cpp cpu/factorizations.cpp cpu/matmul.cpp cpu/onednn.cpp cpu/threads.cpp
  cpu/causal_conv.cpp cpu/delta_rule.cpp cpu/experts.cpp cpu/weight_blocks.cpp
  ${vector_sources})
# Highway includes each of these once per instruction set.
set_source_files_properties(${vector_sources} PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
target_include_directories(loramuon_kernels SYSTEM PRIVATE ${DNNL_INCLUDE_DIR})
# Tile sizes are compile-time constants, which rules out the scalable Arm and RISC-V vectors.
target_compile_definitions(loramuon_kernels PRIVATE EIGEN_DONT_PARALLELIZE
  "HWY_DISABLED_TARGETS=(HWY_SSSE3|HWY_SSE4|HWY_SVE|HWY_SVE2|HWY_SVE_256|HWY_SVE2_128|HWY_RVV)")
target_compile_options(loramuon_kernels PRIVATE -fno-math-errno -fno-trapping-math)
optimize_under_sanitizers(loramuon_kernels)
target_link_libraries(loramuon_kernels PUBLIC loramuon_device
  PRIVATE OpenMP::OpenMP_CXX Threads::Threads Eigen3::Eigen hwy::hwy ${DNNL_LIBRARY} ${CMAKE_DL_LIBS})

if(LORAMUON_MPI AND MPI_CXX_FOUND)
  target_compile_definitions(loramuon_kernels PRIVATE LORAMUON_WITH_MPI)
  target_link_libraries(loramuon_kernels PRIVATE MPI::MPI_CXX)
endif()

if(LORAMUON_CUDA)
  add_subdirectory(cuda)
endif()
file(RELATIVE_PATH module_dir ${CMAKE_INSTALL_FULL_BINDIR} ${CMAKE_INSTALL_FULL_LIBDIR}/loramuon)
set_source_files_properties(backend.cpp PROPERTIES COMPILE_DEFINITIONS
  "LORAMUON_WITH_CUDA=$<TARGET_EXISTS:loramuon_cuda>;LORAMUON_WITH_NCCL=$<BOOL:${with_nccl}>;LORAMUON_MODULE_DIR=\"${module_dir}\"")
