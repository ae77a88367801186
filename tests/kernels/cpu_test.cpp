#include <algorithm>
#include <thread>

#include "kernels/checks/conformance.h"
#include "kernels/cpu/threads.h"
#include "kernels/error.h"
#include "tests/support/checks.h"

namespace loramuon {
namespace {

struct ProductShape {
  Index rows, cols, depth;
};

// Bits 0 to 2 of `turned` store the result and the two sides column-major.
double product_error(Device& cpu, Random& random, const ProductShape& shape, Index turned,
                     Precision precision) {
  const auto [rows, cols, depth] = shape;
  auto out_values = random.normals(rows * cols);
  auto a_values = random.normals(rows * depth);
  auto b_values = random.normals(depth * cols);
  const auto stored = [&](std::vector<float>& values, Index height, Index width, Index bit) {
    return (turned & bit) != 0 ? host_view(values, width, height).t()
                               : host_view(values, height, width);
  };
  const Matmul op{stored(out_values, rows, cols, 1), stored(a_values, rows, depth, 2),
                  stored(b_values, depth, cols, 4),  0.5F,
                  turned % 3 == 0 ? 0 : 2.0F,        precision};
  const auto input = [&](float x) -> double {
    return precision == Precision::bf16 ? static_cast<float>(BFloat16::from(x)) : x;
  };
  std::vector<double> expected;
  for (Index i = 0; i < rows * cols; ++i) {
    double sum = 0;
    for (Index k = 0; k < depth; ++k) {
      sum += input(op.a.at(0, i / cols, k)) * input(op.b.at(0, k, i % cols));
    }
    expected.push_back(op.alpha * sum + op.beta * op.out.at(0, i / cols, i % cols));
    if (op.beta == 0) op.out.at(0, i / cols, i % cols) = NAN;  // must not be read
  }
  cpu.run(op);
  return largest_difference(cpu.read(op.out), expected) / std::sqrt(depth);
}

TEST(CpuMatmul, MatchesFloat64OnRandomShapesInEveryOrientation) {
  const auto cpu = make_cpu_device(2);
  Random random(1);
  for (Index trial = 0; trial < 240; ++trial) {
    const auto side = [&] { return 1 + random.below(random.below(5) == 0 ? 300 : 40); };
    const ProductShape shape{side(), side(), side()};
    EXPECT_LT(product_error(*cpu, random, shape, trial % 8,
                            trial % 5 == 0 ? Precision::bf16 : Precision::fp32),
              5e-6)
        << shape.rows << " x " << shape.cols << " x " << shape.depth << ", orientation "
        << trial % 8;
  }
}

// Random depths are seldom whole vectors, which the dot-product form and the transposes need.
TEST(CpuMatmul, MatchesFloat64OnTheProductsOfAnAdapter) {
  const auto cpu = make_cpu_device(1);
  Random random(4);
  constexpr Index kRows = 23, kWidth = 112;  // the width takes a tile of each size
  for (const Index rank : {1, 2, 3, 4, 7, 8, 15, 16, 32}) {
    for (const ProductShape& shape :
         {ProductShape{kRows, rank, kWidth}, {kRows, kWidth, rank}, {rank, kWidth, kRows}}) {
      for (const Index turned : {0, 2, 3, 4}) {
        EXPECT_LT(product_error(*cpu, random, shape, turned, Precision::fp32), 5e-6)
            << shape.rows << " x " << shape.cols << " x " << shape.depth << ", " << turned;
      }
    }
  }
}

// Over a whole pass they have forms of their own, and threads share them.
TEST(CpuMatmul, MatchesFloat64OnTheProductsOfAnAdapterOverManyRows) {
  Random random(5);
  constexpr Index kRows = 203, kWidth = 448;
  for (const Index rank : {8, 16, 24, 64}) {
    const auto cpu = make_cpu_device(rank == 24 ? 1 : 3);
    for (const ProductShape& shape :
         {ProductShape{kRows, rank, kWidth}, {kRows, kWidth, rank}, {rank, kWidth, kRows}}) {
      for (const Index turned : {0, 2, 4}) {
        EXPECT_LT(product_error(*cpu, random, shape, turned, Precision::fp32), 5e-6)
            << shape.rows << " x " << shape.cols << " x " << shape.depth << ", " << turned;
      }
    }
  }
}

// With AMD's bf16, these cross the blocks in which operands are paired, and end in half a pair.
TEST(CpuMatmul, MatchesFloat64OnTheProductsOfAnAdapterInBf16) {
  Random random(8);
  constexpr Index kRows = 131, kWidth = 531, kRank = 17;
  for (const Index turned : {0, 2, 4}) {
    const auto cpu = make_cpu_device(turned == 4 ? 1 : 2);
    for (const ProductShape& shape :
         {ProductShape{kRows, kRank, kWidth}, {kRows, 448, kRank}, {kRank, kWidth, kRows}}) {
      EXPECT_LT(product_error(*cpu, random, shape, turned, Precision::bf16), 5e-6)
          << shape.rows << " x " << shape.cols << " x " << shape.depth << ", " << turned;
    }
  }
}

// With AMD's bf16, gradients of whole vectors up to rank 64 are streamed, 32 tokens at a time.
TEST(CpuMatmul, MatchesFloat64OnTheGradientsOfAnAdapterInBf16) {
  Random random(9);
  constexpr Index kWidth = 272;
  for (const Index rank : {16, 64, 80}) {
    const auto cpu = make_cpu_device(rank == 16 ? 2 : 1);
    for (const Index tokens : {1, 32, 67}) {
      EXPECT_LT(product_error(*cpu, random, {rank, kWidth, tokens}, 2, Precision::bf16), 5e-6)
          << "rank " << rank << ", " << tokens << " tokens";
      EXPECT_LT(product_error(*cpu, random, {kWidth, rank, tokens}, 3, Precision::bf16), 5e-6)
          << "rank " << rank << ", " << tokens << " tokens, transposed";
    }
  }
}

TEST(CpuMatmul, MatchesFloat64OnTheFewRowsOfGeneration) {
  Random random(7);
  for (const Index rows : {3, 4, 23, 24})
    EXPECT_LT(product_error(*make_cpu_device(2), random, {rows, 515, 272}, 4, Precision::fp32),
              5e-6)
        << rows;
}

// These go to oneDNN, to the scheme, or to packed blocks that the threads take in turn.
TEST(CpuMatmul, MatchesFloat64OnLargeProducts) {
  const auto cpu = make_cpu_device(2);
  Random random(2);
  for (const Index turned : {2, 4}) {
    EXPECT_LT(product_error(*cpu, random, {129, 731, 723}, turned, Precision::fp32), 5e-6);
  }
}

// With bf16 hardware, the right side is copied 2^22 values at a time.
TEST(CpuMatmul, MatchesFloat64OverSeveralBlocksOfBf16) {
  Random random(6);
  EXPECT_LT(product_error(*make_cpu_device(2), random, {16, 4200, 1024}, 4, Precision::bf16), 5e-6);
}

TEST(CpuMatmul, MatchesFloat64WhereItMirrorsATriangle) {
  const auto cpu = make_cpu_device(1);
  Random random(3);
  for (const auto& [size, turned] : {std::pair<Index, bool>{64, false}, {97, true}, {130, false}}) {
    constexpr Index kDepth = 21;
    std::vector<float> values = random.normals(size * kDepth);
    const Tensor x = turned ? host_view(values, kDepth, size).t() : host_view(values, size, kDepth);
    std::vector<double> expected(size * size);
    for (Index i = 0; i < size * size; ++i) {
      for (Index k = 0; k < kDepth; ++k)
        expected[i] += 0.5 * x.at(0, i / size, k) * x.at(0, i % size, k);
    }
    std::vector<float> out(size * size, NAN);
    cpu->run(Matmul{host_view(out, size, size), x, x.t(), 0.5F});
    EXPECT_LT(largest_difference(out, expected) / std::sqrt(kDepth), 5e-6) << size;
  }
}

TEST(CpuActivate, GeluMatchesFloat64OverItsRange) {
  std::vector<float> x;
  std::vector<double> values;
  std::vector<double> slopes;
  for (int i = -400; i <= 400; ++i) {
    const double at = x.emplace_back(static_cast<float>(i) / 20);
    values.push_back(at * std::erfc(-at / std::numbers::sqrt2) / 2);
    slopes.push_back(std::erfc(-at / std::numbers::sqrt2) / 2 +
                     at * std::exp(-at * at / 2) / std::sqrt(2 * std::numbers::pi));
  }
  std::vector<float> out(x.size());
  make_cpu_device(1)->run(Activate{host_view(out, 1, std::ssize(x)),
                                   host_view(x, 1, std::ssize(x)),
                                   {},
                                   Nonlinearity::gelu_erf});
  EXPECT_LT(largest_difference(out, values), 1e-6);
  EXPECT_LT(largest_difference(x, slopes), 1e-6);
}

TEST(CpuDevice, ThreadsChangeNoOperation) {
  for (const ConformanceResult& result : check_conformance(*make_cpu_device(3), false)) {
    EXPECT_TRUE(result.passed()) << result.operation << " on " << result.shape << ": "
                                 << result.error;
  }
}

TEST(CpuThreads, EachPieceOfWorkIsDoneOnceAndAFailureComesBack) {
  for (Index round = 0; round < 2000; ++round) {
    if (round % 100 == 0)
      std::this_thread::sleep_for(std::chrono::milliseconds(1));  // so that helpers fall asleep
    std::vector<Index> done(1 + round % 7);
    cpu::on_threads(std::ssize(done), [&](Index i) { ++done[i]; });
    ASSERT_EQ(std::ranges::count(done, 1), std::ssize(done));
  }
  for (const Index failing : {0, 2}) {
    std::atomic<Index> begun = 0;
    EXPECT_EQ(message_of<SystemError>([&] {
                cpu::on_threads(3, [&](Index i) {
                  ++begun;
                  if (i == failing) throw SystemError("failed");
                });
              }),
              "failed");
    EXPECT_EQ(begun, 3);
  }
}

TEST(CpuThreads, RangesCoverEachItemOnceWhoeverTakesThem) {
  Random random(10);
  for (Index round = 0; round < 300; ++round) {
    std::vector<Index> done(1 + random.below(100));
    cpu::parallel_for(std::ssize(done), Index{1} << random.below(18), 1 + random.below(6),
                      [&](Index begin, Index end) {
                        for (Index i = begin; i < end; ++i) ++done[i];
                      });
    ASSERT_EQ(std::ranges::count(done, 1), std::ssize(done));
  }
}

TEST(CpuDevice, UsesTheInstructionSetThatIsForced) {
  const char* forced = std::getenv("LORAMUON_CPU_ISA");
  const std::string cap = forced != nullptr ? forced : "";
  EXPECT_TRUE(cap != "portable" || cpu_instruction_set() == "portable");
  EXPECT_TRUE(cap != "avx2" || cpu_instruction_set() != "AVX-512");
}

TEST(Operations, MismatchedShapesAreNamed) {
  std::vector<float> values(12);
  const Tensor x = host_view(values, 3, 4);
  EXPECT_TRUE(contains(message_of<std::logic_error>([&] { make_cpu_device(1)->matmul(x, x, x); }),
                       "matmul: these tensors do not fit together: [1, 3, 4]"));
  EXPECT_THROW(x.slice_rows(2, 2), std::logic_error);
}

TEST(BFloat16, RoundsToNearestEven) {
  EXPECT_EQ(static_cast<float>(BFloat16::from(1 + 0x1p-8F)), 1);
  EXPECT_EQ(static_cast<float>(BFloat16::from(1 + 3 * 0x1p-8F)), 1 + 0x1p-6F);
  EXPECT_TRUE(std::isnan(static_cast<float>(BFloat16::from(NAN))));
}

}  // namespace
}  // namespace loramuon
