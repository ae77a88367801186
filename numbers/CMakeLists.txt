add_library(loramuon_numbers STATIC encoding.cpp)
target_link_libraries(loramuon_numbers PUBLIC loramuon_options)
# A fused multiply-add would round some values to other levels than llama.cpp does.
target_compile_options(loramuon_numbers PRIVATE -ffp-contract=off -fno-trapping-math)
