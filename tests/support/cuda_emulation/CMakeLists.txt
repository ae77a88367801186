find_package(Boost REQUIRED CONFIG COMPONENTS context)

add_library(cuda_emulation STATIC cublas.cpp memory.cpp streams.cpp threads.cpp traffic.cpp wmma.cpp)
target_include_directories(cuda_emulation PUBLIC include)
target_link_libraries(cuda_emulation PUBLIC loramuon_options PRIVATE Boost::context)

# The backend's own sources, unchanged, as a module for LORAMUON_CUDA_MODULE.
include(${PROJECT_SOURCE_DIR}/kernels/cuda/sources.cmake)
add_library(loramuon_cuda_emulated MODULE ${cuda_kernel_sources} ${cuda_host_sources})
set_source_files_properties(${cuda_kernel_sources} PROPERTIES
  LANGUAGE CXX COMPILE_OPTIONS "${emulated_kernel_flags}")
target_link_libraries(loramuon_cuda_emulated PRIVATE loramuon_device cuda_emulation)
target_link_options(loramuon_cuda_emulated PRIVATE LINKER:--no-undefined LINKER:-Bsymbolic)
set_target_properties(cuda_emulation loramuon_cuda_emulated PROPERTIES
  CXX_VISIBILITY_PRESET hidden UNITY_BUILD OFF)

if(LORAMUON_MPI AND MPI_CXX_FOUND)
  target_sources(cuda_emulation PRIVATE nccl.cpp)
  target_link_libraries(cuda_emulation PRIVATE MPI::MPI_CXX)
  target_compile_definitions(loramuon_cuda_emulated PRIVATE LORAMUON_HAS_NCCL)
endif()
