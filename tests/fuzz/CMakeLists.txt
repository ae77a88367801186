# Every build compiles the targets, so that they stay in step with the readers.
add_library(fuzz_targets OBJECT readers.cpp)
target_link_libraries(fuzz_targets PUBLIC loramuon_engine)
if(LORAMUON_FUZZ)
  add_executable(fuzz_readers)
  target_link_libraries(fuzz_readers PRIVATE fuzz_targets)
  target_link_options(fuzz_readers PRIVATE -fsanitize=fuzzer)
endif()
