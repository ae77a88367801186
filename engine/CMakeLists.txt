find_package(spdlog REQUIRED)
find_package(CLI11 REQUIRED)
find_package(Threads REQUIRED)

add_library(loramuon_engine STATIC
  base_model.cpp budget.cpp checkpoint.cpp config.cpp config_fields.cpp device_model.cpp
  generator.cpp job.cpp log.cpp metrics_log.cpp peft.cpp run_folder.cpp signals.cpp stepper.cpp
  tensorboard.cpp trainer.cpp
  search/cell_runner.cpp search/grid.cpp search/results.cpp search/tuner.cpp
  report/chart.cpp report/report.cpp)
target_link_libraries(loramuon_engine PUBLIC loramuon_model loramuon_optim loramuon_data
  PRIVATE spdlog::spdlog Threads::Threads)

add_executable(loramuon
  cli/bench.cpp cli/common.cpp cli/doctor.cpp cli/eval.cpp cli/export.cpp cli/main.cpp cli/plan.cpp
  cli/probe.cpp cli/report.cpp cli/sample.cpp cli/schema.cpp cli/sweep.cpp cli/tokenize.cpp
  cli/train.cpp cli/tune.cpp)
target_link_libraries(loramuon PRIVATE loramuon_engine CLI11::CLI11)
target_compile_definitions(loramuon PRIVATE LORAMUON_VERSION="${PROJECT_VERSION}")
set_target_properties(loramuon PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})

# No time is spent in this folder's code, and much in compiling its JSON templates: do that once.
foreach(target loramuon_engine loramuon)
  target_compile_options(${target} PRIVATE $<$<CONFIG:Release>:-O1>)
  set_target_properties(${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
endforeach()
