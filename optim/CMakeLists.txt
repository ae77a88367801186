add_library(loramuon_optim STATIC
  adamw.cpp muon.cpp lora_muon.cpp spectron.cpp lora_rite.cpp lora_rite_simple.cpp
  curvature.cpp lora_muon_curved.cpp polora.cpp
  diagnostics.cpp gauge_probe.cpp matrix_functions.cpp methods.cpp optimizer.cpp schedule.cpp)
target_link_libraries(loramuon_optim PUBLIC loramuon_kernels)
set_target_properties(loramuon_optim PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
