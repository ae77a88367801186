file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_library(loramuon_model STATIC ${sources})
target_link_libraries(loramuon_model PUBLIC loramuon_kernels)
set_target_properties(loramuon_model PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
