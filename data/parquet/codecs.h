#pragma once

#include <string>

#include "numbers/dtype.h"

namespace loramuon {

// A page's bytes, which must unpack to `size`. `codec` is Parquet's CompressionCodec.
std::string unpack_page(Index codec, std::string_view packed, Index size);

}  // namespace loramuon
