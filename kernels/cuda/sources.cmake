# Shared with the host emulation under tests/, which compiles these same files as C++.
set(cuda_kernel_sources attention.cu causal_conv.cu chain_kernel.cu delta_rule.cu elementwise.cu
                        experts.cu factorizations.cu
                        fused_attention.cu matmul.cu nonlinear.cu normalization.cu)
set(cuda_host_sources chain.cpp cuda_device.cpp nccl_collectives.cpp self_check.cpp)
list(TRANSFORM cuda_kernel_sources PREPEND ${CMAKE_CURRENT_LIST_DIR}/)
list(TRANSFORM cuda_host_sources PREPEND ${CMAKE_CURRENT_LIST_DIR}/)
