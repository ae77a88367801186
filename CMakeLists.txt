cmake_minimum_required(VERSION 3.22)
project(loramuon VERSION 0.1.0 LANGUAGES C CXX
        DESCRIPTION "A training engine for LoRA-Muon and its spectral relatives")

option(LORAMUON_CUDA "Build the CUDA backend if the toolkit is found" ON)
option(LORAMUON_NCCL "Use NCCL if it is found" ON)
option(LORAMUON_MPI "Use MPI if it is found" ON)
option(LORAMUON_TESTS "Build the tests" OFF)
option(LORAMUON_WERROR "Treat compiler warnings as errors" OFF)
option(LORAMUON_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
option(LORAMUON_FUZZ "Build the fuzzers (needs Clang)" OFF)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_OPTIMIZE_DEPENDENCIES ON)  # the static libraries then compile side by side

if(SKBUILD)  # a wheel's data goes to the root of the environment
  set(CMAKE_INSTALL_LIBDIR lib)
  set(install_root ${SKBUILD_DATA_DIR}/)
endif()
include(GNUInstallDirs)
find_package(fmt REQUIRED)
if(LORAMUON_MPI)
  set(MPI_CXX_SKIP_MPICXX ON)
  find_package(MPI COMPONENTS CXX)
endif()
include(cmake/CompilerOptions.cmake)

add_subdirectory(numbers)
add_subdirectory(kernels)
add_subdirectory(model)
add_subdirectory(optim)
add_subdirectory(data)
add_subdirectory(engine)

include(cmake/Packaging.cmake)

if(LORAMUON_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
