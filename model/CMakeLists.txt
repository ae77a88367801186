add_library(loramuon_model STATIC
  attention.cpp block.cpp initialization.cpp linear.cpp mlp.cpp norm.cpp packing.cpp
  parameter_store.cpp pretrained.cpp qkv.cpp rope.cpp token_table.cpp transformer.cpp)
target_link_libraries(loramuon_model PUBLIC loramuon_kernels)
set_target_properties(loramuon_model PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
