// Stands in for CUDA's header of that name.
#pragma once

struct __nv_bfloat16 {  // NOLINT: the name is CUDA's
  unsigned short bits;
};
