find_package(GTest REQUIRED)
find_package(Eigen3 3.4 REQUIRED NO_MODULE)
include(GoogleTest)

# Tests are quick at any level; compiling them is what takes time.
add_compile_options($<$<CONFIG:Release>:-O1>)

add_library(test_support STATIC support/mock_server.cpp support/reference_model.cpp support/workspace.cpp)
target_link_libraries(test_support PUBLIC loramuon_engine GTest::gtest_main)
target_compile_definitions(test_support PRIVATE
  LORAMUON_SOURCE_DIR="${PROJECT_SOURCE_DIR}" LORAMUON_PROGRAM="$<TARGET_FILE:loramuon>")
optimize_under_sanitizers(test_support)  # for the float64 model

# Each program is one translation unit, so that the large headers are parsed once.
function(add_test_program name)
  add_executable(${name} ${ARGN})
  target_link_libraries(${name} PRIVATE test_support)
  set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  add_dependencies(${name} loramuon)
endfunction()

add_test_program(numerical_tests
  kernels/cpu_test.cpp kernels/fused_adapters_test.cpp kernels/machine_test.cpp
  kernels/quantized_test.cpp model/gradient_test.cpp optim/oracle_test.cpp optim/property_test.cpp
  kernels/rounded_attention_test.cpp model/adversarial_test.cpp support/oracles.cpp)
target_link_libraries(numerical_tests PRIVATE Eigen3::Eigen)
target_compile_definitions(numerical_tests PRIVATE EIGEN_DONT_VECTORIZE)
gtest_discover_tests(numerical_tests NO_PRETTY_VALUES DISCOVERY_MODE PRE_TEST PROPERTIES LABELS quick)
foreach(isa avx2 portable)
  add_test(NAME ${isa}.numerical_tests COMMAND numerical_tests --gtest_brief=1)
  set_tests_properties(${isa}.numerical_tests PROPERTIES ENVIRONMENT LORAMUON_CPU_ISA=${isa})
endforeach()

file(GLOB engine_test_sources CONFIGURE_DEPENDS data/*/*.cpp engine/*/*.cpp)
list(FILTER engine_test_sources EXCLUDE REGEX allocation_test)
add_test_program(engine_tests ${engine_test_sources})
gtest_discover_tests(engine_tests DISCOVERY_MODE PRE_TEST TEST_FILTER -Slow* PROPERTIES LABELS quick)
gtest_discover_tests(engine_tests DISCOVERY_MODE PRE_TEST TEST_FILTER Slow*)

add_test(NAME install_deps COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/setup_test.sh)

add_subdirectory(fuzz)

# What follows replaces the allocator or instruments memory itself, as the sanitizers do.
if(LORAMUON_SANITIZE OR LORAMUON_FUZZ)
  return()
endif()

add_test_program(allocation_tests engine/train/allocation_test.cpp)
gtest_discover_tests(allocation_tests DISCOVERY_MODE PRE_TEST)

set(emulated_kernel_flags -O2 -fsanitize=thread -fno-strict-aliasing)
add_subdirectory(support/cuda_emulation)
add_executable(emulation_tests kernels/emulation_test.cpp kernels/broken_kernels.cu)
set_source_files_properties(kernels/broken_kernels.cu PROPERTIES
  LANGUAGE CXX COMPILE_OPTIONS "${emulated_kernel_flags}")
target_link_libraries(emulation_tests PRIVATE cuda_emulation GTest::gtest_main)
set_target_properties(emulation_tests PROPERTIES UNITY_BUILD OFF)
gtest_discover_tests(emulation_tests DISCOVERY_MODE PRE_TEST PROPERTIES LABELS cuda-emulated)

add_test_program(cuda_tests kernels/cuda_test.cpp)
add_dependencies(cuda_tests loramuon_cuda_emulated)
set_target_properties(cuda_tests PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
gtest_discover_tests(cuda_tests NO_PRETTY_VALUES DISCOVERY_MODE PRE_TEST TEST_PREFIX emulated.
  PROPERTIES LABELS cuda-emulated ENVIRONMENT LORAMUON_CUDA_MODULE=$<TARGET_FILE:loramuon_cuda_emulated>)
gtest_discover_tests(cuda_tests NO_PRETTY_VALUES DISCOVERY_MODE PRE_TEST TEST_PREFIX gpu.
  PROPERTIES LABELS gpu)

add_executable(gpu_cost kernels/gpu_cost.cpp)
target_link_libraries(gpu_cost PRIVATE loramuon_engine)
add_dependencies(gpu_cost loramuon_cuda_emulated)

if(TARGET loramuon_cuda)
  add_test(NAME ptx COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/ptx_test.sh ${PROJECT_BINARY_DIR}/nvcc)
  set_tests_properties(ptx PROPERTIES SKIP_RETURN_CODE 77)
endif()
