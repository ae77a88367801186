// Weights in blocks, and products in integers.

#include "data/io/json.h"
#include "kernels/checks/operands.h"
#include "numbers/encoding.h"
#include "tests/support/checks.h"
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

constexpr std::array kStoredTypes = {
    DType::f16,  DType::q8_0, DType::q4_0, DType::q4_1,   DType::q5_0, DType::q5_1, DType::iq4_nl,
    DType::q2_k, DType::q3_k, DType::q4_k, DType::iq4_xs, DType::q5_k, DType::q6_k};

Tensor view_of(const std::string& bytes, DType dtype, Index rows, Index cols) {
  return Tensor::dense(reinterpret_cast<std::uintptr_t>(bytes.data()), 1, rows, cols, dtype);
}

std::string checksum_of(std::string_view bytes) {
  Checksum checksum;
  checksum.add(bytes);
  return checksum.hex();
}

// scripts/check_quantized.py makes the same inputs.
std::uint32_t scrambled(Index i) {
  return static_cast<std::uint32_t>(i * i * 2654435761 + i * 40503) >> 13U;
}

TEST(Blocks, ExpandAndRoundExactlyAsTheGgufPackageDoes) {
  constexpr Index kValues = 2048;
  const Json expected = read_json(source_path("tests/fixtures/blocks.json"));
  for (const DType dtype : std::span(kStoredTypes).subspan(1)) {
    std::string bytes(bytes_in(dtype, kValues), '\0');
    for (Index i = 0; i < std::ssize(bytes); ++i) {
      const Index place = i % size_of(dtype);
      const bool may_be_exponent = place == 1 || place == 3 || place == size_of(dtype) - 1 ||
                                   (dtype == DType::q2_k && place == 81);
      bytes[i] = static_cast<char>(scrambled(i) & (may_be_exponent ? 0xbfU : 0xffU));
    }
    std::vector<float> values = decode(dtype, bytes);
    std::vector<float> gathered(kValues);
    std::int32_t id = 0;
    make_cpu_device(1)->run(
        GatherRows{host_view(gathered, 1, kValues), view_of(bytes, dtype, 1, kValues),
                   Tensor::dense(reinterpret_cast<std::uintptr_t>(&id), 1, 1, 1, DType::i32)});
    EXPECT_EQ(gathered, values) << name_of(dtype);
    for (float& value : values) value += 0.0F;  // one sign of zero
    EXPECT_EQ(checksum_of(bytes_of<float>(values)), expected["expanded"][name_of(dtype)])
        << name_of(dtype);
  }
  std::vector<float> values(kValues);
  for (Index i = 32; i < kValues; ++i)
    values[i] = static_cast<float>(static_cast<int>(scrambled(i) % 509) - 254) / 64;
  for (const DType dtype : {DType::q8_0, DType::q4_0})
    EXPECT_EQ(checksum_of(encode(dtype, values)), expected["rounded"][name_of(dtype)])
        << name_of(dtype);
}

TEST(Blocks, AValueThatIsTooLargeIsNoticed) {
  std::vector<float> values(64, 1);
  for (const DType dtype : {DType::f16, DType::q8_0, DType::q4_0}) {
    values[40] = 1;
    EXPECT_TRUE(all_finite(dtype, encode(dtype, values)));
    values[40] = -1e7F;
    EXPECT_FALSE(all_finite(dtype, encode(dtype, values))) << name_of(dtype);
  }
}

// The error of each row of a product, relative to the norms of what was multiplied: the largest.
double error_against_float64(Device& cpu, std::vector<float> a, const Tensor& b,
                             Precision precision) {
  const Index rows = std::ssize(a) / b.rows;
  const std::vector<float> right = cpu.read(b);
  std::vector<float> out(rows * b.cols, NAN);
  cpu.run(Matmul{host_view(out, rows, b.cols), host_view(a, rows, b.rows), b, 0.5F, 0, precision});
  double worst = 0;
  for (Index i = 0; i < rows; ++i) {
    double squared_error = 0;
    double squares = 1e-300;
    for (Index j = 0; j < b.cols; ++j) {
      double sum = 0;
      for (Index k = 0; k < b.rows; ++k) {
        const double term = 0.5 * a[i * b.rows + k] * right[k * b.cols + j];
        sum += term;
        squares += term * term;
      }
      squared_error += std::pow(out[i * b.cols + j] - sum, 2);
    }
    worst =
        std::isnan(squared_error) ? INFINITY : std::max(worst, std::sqrt(squared_error / squares));
  }
  return worst;
}

TEST(Blocks, ProductsMatchFloat64ForwardAndBackward) {
  const auto cpu = make_cpu_device(2);
  Random random(1);
  for (const DType dtype : kStoredTypes) {
    const std::string bytes = random_blocks(random, dtype, Index{173} * 768);
    const Tensor weights = view_of(bytes, dtype, 173, 768);
    for (const Index rows : {1, 5, 25}) {
      for (const Tensor& b : {weights, weights.t()})
        EXPECT_LT(error_against_float64(*cpu, random.normals(rows * b.rows), b, Precision::fp32),
                  2e-6)
            << name_of(dtype) << ", " << rows << " rows";
    }
  }
}

// Products this large multiply sums of rows. Each row must keep its own accuracy.
TEST(WeightProducts, MatchFloat64InEachRowWhateverItsNeighbours) {
  Random random(5);
  for (Index trial = 0; trial < 12; ++trial) {
    const DType dtype = std::array{DType::f32, DType::bf16, DType::q4_0}.at(trial % 3);
    const Index outputs = 384 + random.below(trial % 4 == 0 ? 300 : 30);
    const Index inputs = round_up(384 + random.below(30), block_length(dtype));
    const std::string bytes = encode(dtype, random.normals(outputs * inputs));
    const Tensor weights = view_of(bytes, dtype, outputs, inputs);
    const Tensor b = trial % 8 < 4 ? weights : weights.t();
    std::vector<float> a = random.normals((96 + 3 * trial / 2) * b.rows);
    for (Index i = 0; i < std::ssize(a); ++i)
      a[i] *= std::array{1e-25F, 0.0F, 1.0F, 1e25F, 300.0F}.at(i / b.rows % 5);
    const auto cpu = make_cpu_device(1 + trial % 5);
    EXPECT_LT(error_against_float64(*cpu, a, b, Precision::fp32), 2e-6) << b.describe();
  }
}

TEST(WeightProducts, PackingBeforehandChangesNoBit) {
  Random random(7);
  // Two stripes of rows, three parts of K, and ragged ends.
  constexpr Index kRows = 133, kDepth = 1700, kCols = 210;
  std::vector<float> a = random.normals(kRows * kDepth);
  std::vector<float> b = random.normals(kDepth * kCols);
  const auto device = make_cpu_device(3);
  std::vector<float> direct(kRows * kCols);
  Matmul op{host_view(direct, kRows, kCols),
            host_view(a, kRows, kDepth),
            host_view(b, kDepth, kCols),
            0.5F,
            0,
            Precision::int8};
  device->run(op);

  const Memory memory = device->allocate(cpu::packed_int8_bytes(kDepth, kCols));
  const Tensor packed =
      Tensor::dense(reinterpret_cast<std::uintptr_t>(memory.get()), 1, kDepth, kCols);
  constexpr Index kPiece = 2 * cpu::kPackedUnit;
  for (Index k = 0; k < kDepth; k += kPiece) {
    for (Index column = 0; column < kCols; column += kPiece)
      cpu::pack_int8(packed,
                     op.b.slice_rows(k, std::min(kPiece, kDepth - k))
                         .slice_cols(column, std::min(kPiece, kCols - column)),
                     k, column);
  }
  std::vector<float> beforehand(direct.size());
  device->run(
      Matmul{host_view(beforehand, kRows, kCols), op.a, packed, 0.5F, 0, Precision::int8, true});
  EXPECT_EQ(beforehand, direct);

  // Up to 64 rows take another way through the weights, and on AVX2 each of the threads has a
  // stripe from 48. A row's neighbours change nothing.
  for (const Index rows : {0, 1, 3, 32, 47, 48, 64, 65}) {
    std::vector<float> few(rows * kCols);
    device->run(Matmul{host_view(few, rows, kCols), op.a.slice_rows(0, rows), packed, 0.5F, 0,
                       Precision::int8, true});
    EXPECT_TRUE(std::equal(few.begin(), few.end(), direct.begin())) << rows;
  }
}

TEST(WeightProducts, ThreadsChangeNoBitAndANanGoesOn) {
  Random random(6);
  std::vector<float> a = random.normals(Index{200} * 600);
  std::vector<float> b = random.normals(Index{600} * 400);
  const auto product = [&](Index threads, Index rows, Precision precision) {
    std::vector<float> out(rows * 400, 1);
    make_cpu_device(threads)->run(Matmul{host_view(out, rows, 400), host_view(a, rows, 600),
                                         host_view(b, 600, 400), 1, 1, precision});
    return out;
  };
  for (const Precision precision : {Precision::fp32, Precision::int8}) {
    for (const Index rows : {95, 200})
      EXPECT_EQ(product(1, rows, precision), product(7, rows, precision)) << rows;
  }
  for (const float fault : {NAN, INFINITY}) {
    a[300] = fault;
    const std::vector<float> out = product(2, 200, Precision::fp32);
    EXPECT_TRUE(
        std::none_of(out.begin(), out.begin() + 400, [](float x) { return std::isfinite(x); }));
  }
}

// Seven bits of normal values are within 1.3%, and eight within 0.65%.
constexpr double kIntegerError = 0.025;

TEST(IntegerProducts, AreWithinTheirRoundingOfFloat64) {
  Random random(2);
  for (Index trial = 0; trial < 24; ++trial) {
    const DType dtype = std::array{DType::f32, DType::bf16, DType::q8_0}.at(trial % 3);
    const Index outputs = 64 + random.below(trial % 4 == 0 ? 900 : 60);
    const Index inputs =
        round_up(64 + random.below(trial % 4 == 1 ? 900 : 60), block_length(dtype));
    const std::string bytes = encode(dtype, random.normals(outputs * inputs));
    const Tensor weights = view_of(bytes, dtype, outputs, inputs);
    const Tensor b = trial % 8 < 4 ? weights.t() : weights;
    std::vector<float> a = random.normals((1 + random.below(60)) * b.rows);
    for (Index i = 0; i < std::ssize(a); ++i)
      a[i] *= std::array{1e-25F, 0.0F, 1.0F, 1e25F}.at(i / b.rows % 4);
    EXPECT_LT(
        error_against_float64(*make_cpu_device(trial % 5 == 0 ? 1 : 5), a, b, Precision::int8),
        kIntegerError)
        << b.describe();
  }
}

// Parallel vectors are the worst case for sums in 16 bits, whichever values carry the weight.
TEST(IntegerProducts, NeitherSaturateNorWrap) {
  const auto cpu = make_cpu_device(1);
  for (Index used = 1; used <= 64; ++used) {
    for (const float sign : {1.0F, -1.0F}) {
      std::vector<float> a(64);
      for (Index i = 0; i < used; ++i) a[i % 2 * 16 + i / 2 % 16 + i / 32 * 32] = sign;
      std::vector<float> b(a.size());
      std::ranges::transform(a, b.begin(), [](float value) { return std::abs(value); });
      std::vector<float> out(1);
      cpu->run(Matmul{host_view(out, 1, 1), host_view(a, 1, 64), host_view(b, 1, 64).t(), 1, 0,
                      Precision::int8});
      EXPECT_NEAR(out[0] / static_cast<float>(used), sign, 0.035) << used;
    }
  }
}

TEST(IntegerProducts, AnOutlierSpoilsOnlyItsGroupAndANanGoesOn) {
  Random random(3);
  std::vector<float> a = random.normals(256);
  std::vector<float> b = random.normals(Index{256} * 64);
  a[3] = 1000;
  std::fill_n(b.begin(), 64 * 64, 0.0F);
  const auto cpu = make_cpu_device(1);
  EXPECT_LT(error_against_float64(*cpu, a, host_view(b, 256, 64), Precision::int8), kIntegerError);
  for (const float fault : {NAN, INFINITY}) {
    a[200] = fault;
    std::vector<float> out(64);
    cpu->run(Matmul{host_view(out, 1, 64), host_view(a, 1, 256), host_view(b, 256, 64), 1, 0,
                    Precision::int8});
    EXPECT_TRUE(std::ranges::none_of(out, [](float value) { return std::isfinite(value); }));
  }
}

// softmax - onehot, from flat to peaked, and from tiny to huge. One row is all zeros.
std::vector<float> gradient_of_logits(Random& random, Index vocabulary) {
  std::vector<float> rows;
  for (const auto& [spread, size] :
       {std::pair(0.1, 1.0F), {2.0, 1e-25F}, {4.0, 0.0F}, {4.0, -1.0F}, {8.0, 1e25F}}) {
    std::vector<float> row = random.normals(vocabulary, spread);
    double total = 0;
    for (float& value : row) total += value = std::exp(value);
    row[random.below(vocabulary)] -= static_cast<float>(total);
    for (const float value : row) rows.push_back(static_cast<float>(value / total) * size);
  }
  return rows;
}

// Embeddings share a large mean, which cancels only if no part of a row's sum is dropped.
TEST(SparseProducts, AreAsNearFloat64AsIntegersAre) {
  Random random(8);
  for (const DType dtype : {DType::f32, DType::bf16, DType::f16, DType::q8_0}) {
    for (const Index vocabulary : {31, 20'011}) {
      const Index width = round_up(45, block_length(dtype));
      std::vector<float> values = random.normals(vocabulary * width);
      for (float& value : values) value += 3;
      const std::string bytes = encode(dtype, values);
      EXPECT_LT(error_against_float64(*make_cpu_device(3), gradient_of_logits(random, vocabulary),
                                      view_of(bytes, dtype, vocabulary, width), Precision::sparse),
                kIntegerError / 2)
          << name_of(dtype) << ", " << vocabulary;
    }
  }
}

// The worst case: every token is equally likely, and the embeddings have no mean to hide behind.
TEST(SparseProducts, PutAFlatRowAboutThreePercentOff) {
  constexpr Index kVocabulary = 20'000, kWidth = 256;
  std::vector<float> embeddings = Random(4).normals(kVocabulary * kWidth);
  std::vector<float> row(kVocabulary, 1.0F / kVocabulary);
  row[77] -= 1;
  EXPECT_NEAR(error_against_float64(*make_cpu_device(1), row,
                                    host_view(embeddings, kVocabulary, kWidth), Precision::sparse),
              0.03, 0.005);
}

TEST(SparseProducts, SkipWhatIsSmallAndLetANanGoOn) {
  std::vector<float> a(100, 1e-7F);
  std::vector<float> b(100, NAN);
  std::tie(a[70], b[70]) = std::pair(2.0F, 3.0F);
  const auto product = [&] {
    std::vector<float> out = {10};
    make_cpu_device(1)->run(Matmul{host_view(out, 1, 1), host_view(a, 1, 100), host_view(b, 100, 1),
                                   0.5F, 2, Precision::sparse});
    return out[0];
  };
  EXPECT_EQ(product(), 23);
  std::ranges::fill(b, 1.0F);
  for (const float fault : {NAN, INFINITY}) {
    a[5] = fault;
    EXPECT_FALSE(std::isfinite(product()));
  }
}

}  // namespace

}  // namespace loramuon
