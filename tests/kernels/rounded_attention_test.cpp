// The CPU's attention in bf16 and in int8, against itself in fp32.

#include <gtest/gtest.h>

#include <cmath>

#include "kernels/cpu/cpu_device.h"
#include "kernels/random.h"
#include "tests/support/checks.h"

namespace loramuon {
namespace {

// Two segments, of which the second sees the first 7 keys too.
struct AttentionCase {
  Index first_rows, second_rows, heads, kv_heads, head_size;
  Index window = 0;
  Index first_query = 0;
  float key_offset = 0;  // added to every key, which changes no weight
  float gradient_size = 1;
};

// The output, and the gradients of the queries, the keys and the values.
std::array<std::vector<float>, 4> attend(const AttentionCase& of, Precision precision,
                                         Index threads) {
  const Index keys = of.first_rows + of.second_rows, queries = keys - of.first_query;
  const Index width = of.heads * of.head_size, kv_width = of.kv_heads * of.head_size;
  Random random(9);
  std::vector<float> query = random.normals(queries * width);
  std::vector<float> key = random.normals(keys * kv_width);
  std::vector<float> value = random.normals(keys * kv_width);
  std::vector<float> d_out = random.normals(queries * width, of.gradient_size);
  for (float& x : key) x += of.key_offset;
  std::vector<Span> spans(queries, {7, static_cast<std::int32_t>(of.first_rows)});
  std::fill_n(spans.begin(), of.first_rows - of.first_query, Span{0, 0});

  std::vector<float> logsumexp(queries * of.heads);
  std::array results{query, query, key, key};
  for (auto& result : results) std::ranges::fill(result, NAN);
  auto& [out, d_query, d_key, d_value] = results;
  Attend forward{
      host_view(out, queries, width),
      host_view(logsumexp, queries, of.heads),
      {host_view(query, queries, width), host_view(key, keys, kv_width),
       host_view(value, keys, kv_width),
       Tensor::dense(reinterpret_cast<std::uintptr_t>(spans.data()), 1, queries, 2, DType::i32),
       of.head_size, 1 / std::sqrt(static_cast<float>(of.head_size)), of.window,
       precision == Precision::int8 ? Precision::fp32 : precision}};
  const auto cpu = make_cpu_device(threads);
  cpu->run(forward);
  forward.in.precision = precision;
  cpu->run(AttendBackward{host_view(d_query, queries, width), host_view(d_key, keys, kv_width),
                          host_view(d_value, keys, kv_width), host_view(d_out, queries, width),
                          forward});
  return results;
}

// Of the output or a gradient, whichever is further from fp32.
double largest_error(const AttentionCase& of, Precision precision, Index threads) {
  const auto exact = attend(of, Precision::fp32, 1);
  const auto rounded = attend(of, precision, threads);
  double largest = 0;
  for (std::size_t i = 0; i < exact.size(); ++i)
    largest = std::max(largest, relative_error(rounded.at(i), exact.at(i)));
  return largest;
}

TEST(CpuAttention, InBf16IsWithinItsRoundingOfFp32) {
  const AttentionCase of{53, 37, 2, 1, 24};
  const auto exact = attend(of, Precision::fp32, 2);
  const auto rounded = attend(of, Precision::bf16, 2);
  for (std::size_t i = 0; i < exact.size(); ++i) {
    const double error = largest_difference(rounded.at(i), exact.at(i));
    EXPECT_LT(error, 0.05);  // eight bits, of gradients of up to about 6
    EXPECT_EQ(error > 0, cpu_has_fast_bf16_tiles());
  }
}

// A GEMM is within 1.5%, and the keys' gradient goes through three.
constexpr double kGradientError = 0.03;

// Heads fill a part of a group, one, or several. Tiles are full or not, and of 1 to 64 queries.
TEST(CpuAttention, InInt8IsWithinItsRoundingOfFp32) {
  for (const AttentionCase& of : {AttentionCase{53, 37, 2, 1, 24},
                                  {30, 170, 9, 3, 64},
                                  {64, 129, 2, 2, 128},
                                  {11, 1, 7, 1, 80},
                                  {8, 9, 64, 1, 16},
                                  {41, 100, 4, 2, 64, 19},
                                  {7, 50, 6, 2, 64, 0, 7},
                                  {20, 20, 1, 1, 768},
                                  {53, 37, 2, 1, 64, 0, 0, 0, 1e-12F}}) {
    for (const Index threads : {1, 3}) {
      const double error = largest_error(of, Precision::int8, threads);
      EXPECT_LT(error, kGradientError) << of.first_rows;
      EXPECT_GT(error, 0.005) << of.first_rows;
    }
  }
}

TEST(CpuAttention, InInt8LeavesHeadsThatAreTooManyOrTooLargeUnrounded) {
  for (const AttentionCase& of : {AttentionCase{8, 9, 65, 1, 16}, {8, 9, 1, 1, 776}})
    EXPECT_LT(largest_error(of, Precision::int8, 2),
              cpu_has_fast_bf16_tiles() ? kGradientError : 1e-5);
}

// Qwen2.5 adds a large bias to its keys. Rounded, they would give other weights altogether.
TEST(CpuAttention, InInt8TakesScoresThatAreTooLargeToRoundInFp32) {
  const AttentionCase of{53, 37, 4, 2, 64, 0, 0, 300};
  for (const std::size_t gradient : {2, 3}) {
    EXPECT_LT(relative_error(attend(of, Precision::int8, 2).at(gradient),
                             attend(of, Precision::fp32, 2).at(gradient)),
              kGradientError);
  }
}

}  // namespace
}  // namespace loramuon
