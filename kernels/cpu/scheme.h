// A [3, 3] matrix times a [3, 2] one in 15 products rather than 18 (Hopcroft and Kerr, 1971).
// As in Strassen's scheme, the entries may be matrices themselves.
#pragma once

#include <array>
#include <string_view>

#include "kernels/tensor.h"

namespace loramuon::cpu::scheme {

constexpr Index kRows = 3, kDepth = 3, kCols = 2, kProducts = 15;

// A signed sum of the left side's entries times one of the right side's, and the signs with which
// it goes into the result. Entries are listed row by row.
struct Product {
  std::string_view left, right, out;
};

// clang-format off
constexpr std::array<Product, kProducts> kTable = {{
    {"-++.++...", "...+..", "++...."},
    {"..+.++...", "...-+.", "++.-.."},
    {".......--", "+.+...", "+...-."},
    {"....--...", "....+.", "++--.."},
    {"+........", ".+.+..", ".+...-"},
    {".+.....++", "..+-..", "+....."},
    {"...+....+", "+-.+.-", "..+.--"},
    {"...+..+--", "+.....", "....++"},
    {"..-+.-...", "...+.-", "...+.."},
    {"...+.....", ".+.-.+", "..++--"},
    {"....+...-", "..+.-.", "..+..."},
    {"..-......", "....+-", ".+.-.."},
    {"-.....-.+", "+-....", ".....+"},
    {"+......++", "+..+..", "+....+"},
    {"........-", "+--++-", "..+.-."},
}};
// clang-format on

}  // namespace loramuon::cpu::scheme
