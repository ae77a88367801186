#include "kernels/checks/conformance.h"

#include <fmt/format.h>

#include <cmath>

#include "kernels/checks/operands.h"
#include "kernels/cpu/cpu_device.h"
#include "kernels/random.h"
#include "numbers/encoding.h"

namespace loramuon {
namespace {

constexpr double kRoundingTolerance = 2e-5;
constexpr double kTf32Tolerance = 4e-3;  // ten bits, where the CPU keeps all

// Of results in bf16: half a unit in the eighth bit for each of a few roundings.
constexpr double kBf16Tolerance = 4.0 / 256;

using Segments = std::vector<std::pair<Index, Index>>;  // each one's own rows, and those it shares

std::vector<std::int32_t> spans_of(const Segments& segments) {
  std::vector<std::int32_t> spans;
  for (const auto& [length, shared] : segments) {
    const auto start = static_cast<std::int32_t>(spans.size() / 2);
    for (Index i = 0; i < length; ++i)
      spans.insert(spans.end(), {static_cast<std::int32_t>(shared), start});
  }
  return spans;
}

struct AttentionCase {
  Segments segments;
  Index heads, kv_heads, size;
  Index window = 0, cached = 0;
};

class Conformance {
 public:
  explicit Conformance(Device& device) : device_(device) {}

  std::vector<ConformanceResult> results;
  bool in_bf16 = false;

  void check_shape(Index batch, Index rows, Index cols, Index k_dim) {
    shape_ = fmt::format("{} x {} x {}, K {}", batch, rows, cols, k_dim);
    if (in_bf16) {
      narrow_products(rows, cols, k_dim);
    } else {
      products(batch, rows, cols, k_dim);
      elementwise(batch, rows, cols);
      factorizations(batch, rows + std::min(k_dim, Index{40}), std::min(k_dim, Index{40}));
    }
    tables(rows, cols);
    for (const bool option : {false, true}) layers(rows, cols, option);
  }

  // Slices that begin and end inside blocks, forward and backward, and a lone row.
  void check_blocks(DType dtype) {
    shape_ = fmt::format("weights in {}", name_of(dtype));
    constexpr Index kOutputs = 19, kInputs = 256, kSkipped = 40, kUsed = 203;
    const auto weights = [&](Operands& make) { return make.blocks(dtype, kOutputs, kInputs); };
    const auto some = [&](Operands& make) { return weights(make).slice_cols(kSkipped, kUsed); };
    check([&](Operands& make) {
      return Matmul{make.rows(5, kOutputs), make.rows(5, kUsed), some(make).t()};
    });
    check([&](Operands& make) {
      return Matmul{make.rows(5, kUsed), make.rows(5, kOutputs), some(make), 2, 1};
    });
    check([&](Operands& make) {
      return Matmul{make.rows(1, kOutputs), make.rows(1, kInputs), weights(make).t()};
    });
    check([&](Operands& make) {
      return GatherRows{make.rows(3, kInputs), weights(make), make.ids(3, 0, kOutputs)};
    });
  }

  void check_attention(const AttentionCase& of) {
    std::vector<std::int32_t> spans = spans_of(of.segments);
    const Index start = std::ssize(spans) / 2;
    spans.erase(spans.begin(), spans.begin() + 2 * of.cached);
    const Index queries = start - of.cached;
    shape_ =
        fmt::format("{} of {} tokens in {} segments, {} heads of {} over {}, window {}", queries,
                    start, of.segments.size(), of.heads, of.size, of.kv_heads, of.window);
    const auto query = [&](Operands& make) { return make.rows(queries, of.heads * of.size); };
    const auto key = [&](Operands& make) { return make.rows(start, of.kv_heads * of.size); };
    check([&](Operands& make) {
      const Attend forward{query(make),
                           make.stack(1, queries, of.heads),
                           {query(make), key(make), key(make), make.integers(spans, 2), of.size,
                            1 / std::sqrt(static_cast<float>(of.size)), of.window}};
      make.run(forward);
      return AttendBackward{query(make), key(make), key(make), query(make), forward};
    });
    results.push_back(results.back());
    results.back().operation = Attend::kName;
    for (const bool normalize : {false, true}) {
      const Index rotated = normalize ? of.size : round_up(of.size / 2, 2);
      check([&](Operands& make) {
        const Tensor x = query(make);
        return Rotate{normalize ? query(make) : x,
                      x,
                      make.stack(1, 7, rotated),
                      make.ids(queries, 0, 7),
                      of.size,
                      normalize,
                      1e-6F};
      });
      check([&](Operands& make) {
        const Tensor x = query(make);
        return RotateBackward{normalize ? query(make) : x,
                              x,
                              make.stack(1, 7, rotated),
                              make.ids(queries, 0, 7),
                              of.size,
                              normalize,
                              1e-6F};
      });
    }
  }

  // Three sequences in a cache: one decodes after a shared prefix, one prefills, one has no prefix.
  void check_cached_attention(Index heads, Index kv_heads, Index size, Index window,
                              bool is_narrow) {
    std::vector<std::int32_t> spans = {9, 12};
    std::vector<std::int32_t> key_rows = {20};
    for (std::int32_t row = 43; row < 80; ++row) {
      spans.insert(spans.end(), {row < 78 ? 5 : 0, row < 78 ? 40 : 78});
      key_rows.push_back(row);
    }
    const Index queries = std::ssize(key_rows);
    shape_ =
        fmt::format("a cache, {} heads of {} over {}, window {}", heads, size, kv_heads, window);
    check([&](Operands& make) {
      return Attend{make.rows(queries, heads * size),
                    make.stack(1, queries, heads),
                    {make.rows(queries, heads * size), make.cache(80, kv_heads * size, is_narrow),
                     make.cache(80, kv_heads * size, is_narrow), make.integers(spans, 2), size,
                     1 / std::sqrt(static_cast<float>(size)), window, Precision::fp32,
                     make.integers(key_rows, 1)}};
    });
    check([&](Operands& make) {
      return SetRows{make.cache(80, size, is_narrow), make.integers(key_rows, 1),
                     make.rows(queries, size)};
    });
    check([&](Operands& make) {
      return Combine{make.cache(5, size, is_narrow), 1, make.cache(5, size, is_narrow)};
    });
  }

  // On a packed batch, and then as three sequences in generation.
  void check_recurrences(const Segments& segments, Index key_heads, Index key_size, Index size) {
    const std::vector<std::int32_t> spans = spans_of(segments);
    const Index rows = std::ssize(spans) / 2;
    const Index heads = 2 * key_heads;
    shape_ = fmt::format("{} tokens in {} segments, {} states of {} x {}", rows, segments.size(),
                         heads, key_size, size);
    const auto values = [&](Operands& make) { return make.rows(rows, heads * size); };
    const auto inputs = [&](Operands& make) {
      return DeltaRuleInputs{make.unit_heads(rows, key_heads, key_size),
                             make.unit_heads(rows, key_heads, key_size), values(make),
                             make.rows(rows, heads), make.rows(rows, heads)};
    };
    const auto delta_rule = [&](Operands& make) {
      std::vector<float> rates(heads, -0.05F);
      rates.back() = -4;
      return DeltaRule{values(make),
                       inputs(make),
                       make.holding(rates, 1, 1, heads),
                       make.stack(1, 1, heads),
                       make.integers(spans, 2),
                       key_size};
    };
    const auto state = [&](Operands& make, bool is_carried, Index state_rows, Index cols) {
      return is_carried
                 ? CarriedState{make.stack(4, state_rows, cols), make.integers({2, 0, 3}, 1),
                                make.integers({0, 2, static_cast<std::int32_t>(rows - 1)}, 1)}
                 : CarriedState();
    };
    for (const bool is_carried : {false, true}) {
      check([&](Operands& make) {
        return CausalConv{values(make), values(make), make.stack(1, heads * size, 4),
                          make.integers(spans, 2), state(make, is_carried, 3, heads * size)};
      });
      check([&](Operands& make) {
        DeltaRule op = delta_rule(make);
        op.carried = state(make, is_carried, heads * key_size, size);
        return op;
      });
    }
    check([&](Operands& make) {
      return CausalConvBackward{values(make), values(make), make.stack(1, heads * size, 4),
                                make.integers(spans, 2)};
    });
    check([&](Operands& make) {
      return DeltaRuleBackward{inputs(make), values(make), delta_rule(make)};
    });
  }

  // The GEMMs' second group is empty.
  void check_experts(Index rows, Index inputs, Index outputs) {
    constexpr Index kExperts = 5, kChosen = 3;
    shape_ = fmt::format("{} tokens, experts of {} x {}", rows, outputs, inputs);
    const auto offsets = [&](Operands& make) {
      const auto all = static_cast<std::int32_t>(rows);
      return make.integers({0, 1, 1, 3, all - 1, all}, 1);
    };
    const Precision precision = in_bf16 ? Precision::bf16 : Precision::fp32;
    for (const bool turned : {false, true}) {
      check([&](Operands& make) {
        return GroupedMatmul{
            {make.rows(rows, outputs), make.rows(rows, inputs),
             make.stack(kExperts, inputs, outputs, turned), 2, turned ? 0 : 0.5F, precision},
            offsets(make)};
      });
      check([&](Operands& make) {
        return GroupedMatmul{
            {make.stack(kExperts, outputs, inputs, turned), make.rows(rows, outputs).t(),
             make.rows(rows, inputs), 2, 1, precision},
            offsets(make)};
      });
    }
    for (const bool renormalizes : {false, true}) {
      const auto route = [&](Operands& make) {
        return Route{{make.room_for_ids(kChosen, rows), make.room_for_ids(kChosen, rows),
                      make.stack(1, rows, 1), make.room_for_ids(1, kExperts + 1),
                      make.room_for_ids(1, kChosen * rows), make.stack(1, kChosen * rows, 1)},
                     make.stack(1, rows, kExperts),
                     renormalizes};
      };
      check(route);
      check([&](Operands& make) {
        const Route forward = route(make);
        make.run(forward);
        return RouteBackward{make.stack(1, rows, kExperts), make.stack(1, kChosen * rows, 1),
                             forward};
      });
    }
  }

 private:
  void check(const std::function<Operation(Operands&)>& build,
             double tolerance = kRoundingTolerance) {
    ConformanceResult& result = results.emplace_back(ConformanceResult{
        "", in_bf16 ? shape_ + ", in bf16" : shape_, 0, in_bf16 ? kBf16Tolerance : tolerance});
    const auto outcome = [&](Device& device) {
      Operands operands(device, in_bf16);
      const Operation operation = build(operands);
      result.operation = name_of(operation);
      // Every other one goes through a recording.
      results.size() % 2 == 0 ? device.run(operation)
                              : device.record([&] { device.run(operation); })();
      return operands.contents();
    };
    const auto expected = outcome(*reference_);
    const auto actual = outcome(device_);
    for (std::size_t i = 0; i < expected.size(); ++i)
      result.error = std::max(result.error, relative_error(actual[i], expected[i]));
  }

  void products(Index batch, Index rows, Index cols, Index k_dim) {
    for (unsigned turned = 0; turned < 8; ++turned) {
      check([&](Operands& make) {
        return Matmul{make.stack(batch, rows, cols, (turned & 1U) != 0),
                      make.stack(batch, rows, k_dim, (turned & 2U) != 0),
                      make.stack(batch, k_dim, cols, (turned & 4U) != 0), 0.5F,
                      turned % 3 == 0 ? 0 : -2.0F};
      });
    }
    for (const Precision precision : {Precision::fp32, Precision::tf32, Precision::bf16}) {
      if (precision == Precision::bf16 && !device_.is_host() && !device_.has_fast_bf16()) continue;
      for (const DType stored : {DType::f32, DType::bf16}) {
        check(
            [&](Operands& make) {
              return Matmul{make.rows(rows, cols),
                            make.rows(rows, k_dim),
                            make.stack(1, k_dim, cols, true, stored),
                            2,
                            1,
                            precision};
            },
            precision == Precision::tf32 ? kTf32Tolerance : kRoundingTolerance);
      }
    }
  }

  // Each of the three sides as an activation, and the sums and copies that come between GEMMs.
  void narrow_products(Index rows, Index cols, Index k_dim) {
    for (const DType stored : {DType::f32, DType::bf16}) {
      check([&](Operands& make) {
        return Matmul{make.rows(rows, cols),
                      make.rows(rows, k_dim),
                      make.stack(1, k_dim, cols, true, stored),
                      2,
                      1,
                      Precision::bf16};
      });
    }
    check([&](Operands& make) {
      return Matmul{make.stack(1, rows, cols, true),
                    make.rows(k_dim, rows).t(),
                    make.rows(k_dim, cols),
                    1,
                    1,
                    Precision::bf16};
    });
    check([&](Operands& make) {
      return Combine{make.rows(rows, cols), 1, make.stack(1, rows, cols), 3, make.rows(rows, cols)};
    });
    check([&](Operands& make) {
      return Map{make.rows(rows, cols), Function::product, make.rows(rows, cols),
                 make.rows(rows, cols)};
    });
  }

  void elementwise(Index batch, Index rows, Index cols) {
    const auto any = [&](Operands& make, bool turned = false) {
      return make.stack(batch, rows, cols, turned);
    };
    const auto sized = [&](Operands& make) { return make.positive(batch, rows, cols); };
    const auto each = [&](Operands& make) { return Scalar(make.positive(batch, 1, 1)); };
    check([&](Operands& make) {
      return Combine{any(make), each(make), any(make), -2, any(make), each(make)};
    });
    check([&](Operands& make) {
      return Combine{any(make, true), 2, any(make), each(make), any(make, true)};
    });
    check([&](Operands& make) {
      return Combine{make.rows(rows, cols), 1, make.rows(rows, cols), 3,
                     make.stack(1, 1, cols).repeat_row(rows)};
    });
    check([&](Operands& make) { return Combine{.out = any(make), .diagonal = 1}; });
    for (int function = 0; function <= static_cast<int>(Function::ratio_power); ++function) {
      check([&](Operands& make) {
        return Map{any(make), static_cast<Function>(function), sized(make), sized(make),
                   each(make)};
      });
    }
    for (const Reduction reduction : {Reduction::sum, Reduction::maximum, Reduction::norm}) {
      check([&](Operands& make) {
        return Reduce{make.stack(batch, 1, 1), reduction, any(make, true)};
      });
    }
    check([&](Operands& make) {
      return AdamStep{any(make), any(make), sized(make),         0.9F,
                      0.95F,     1e-8F,     make.stack(1, 1, 1), 2};
    });
  }

  void factorizations(Index batch, Index rows, Index rank) {
    const auto tall = [&](Operands& make) { return make.stack(batch, rows, rank, true); };
    for (const bool option : {false, true}) {
      check([&](Operands& make) {
        return ThinQr{tall(make), make.stack(batch, rank, rank), tall(make), option ? 0.5F : 0};
      });
      check([&](Operands& make) {
        return SolveTriangular{tall(make), make.square(batch, rank), option};
      });
    }
    check([&](Operands& make) {
      const Tensor x = make.square(batch, rank);
      const Tensor y = make.square(batch, rank);
      const Tensor norms = make.stack(batch, 1, 1);
      make.run_together({Matmul{y, x, x.t(), 0.5F, 2}, Reduce{norms, Reduction::norm, y},
                         Map{norms, Function::reciprocal, norms}});
      make.run_together({Combine{x, norms, y.t(), 0.01F, x, 1}});
      return Combine{y, 1, x};
    });
    check([&](Operands& make) {
      const Eigenvalues op{make.stack(batch, 1, rank), make.square(batch, rank)};
      make.ignore_last();
      return op;
    });
  }

  void tables(Index rows, Index cols) {
    constexpr Index kEntries = 6;
    for (const DType stored : {DType::f32, DType::bf16}) {
      check([&](Operands& make) {
        return GatherRows{make.rows(rows, cols), make.stack(1, kEntries, cols, false, stored),
                          make.ids(rows, 0, kEntries), stored == DType::f32};
      });
    }
    check([&](Operands& make) {
      return ScatterAddRows{make.stack(1, kEntries, cols), make.ids(rows, 0, kEntries),
                            make.rows(rows, cols)};
    });
    check([&](Operands& make) {
      std::vector<std::int32_t> ids(rows);
      for (Index i = 0; i < rows; ++i) ids[i] = static_cast<std::int32_t>(2 * (rows - 1 - i));
      return SetRows{make.rows(2 * rows, cols), make.integers(ids, 1), make.rows(rows, cols)};
    });
    for (const Index scales : {Index{1}, rows}) {
      check([&](Operands& make) {
        return CrossEntropy{make.stack(1, rows, 1), make.rows(rows, cols), make.ids(rows, -1, cols),
                            make.stack(scales, 1, 1), scales > 1 ? 5.0F : 0};
      });
    }
    check([&](Operands& make) { return SoftCap{make.rows(rows, cols), 1.5F}; });
    check([&](Operands& make) { return TopToken{make.stack(1, rows, 2), make.rows(rows, cols)}; });
  }

  // `full` switches on all that is optional.
  void layers(Index rows, Index cols, bool full) {
    const auto tokens = [&](Operands& make) { return make.rows(rows, cols); };
    const auto more_tokens = [&](Operands& make) { return full ? tokens(make) : Tensor(); };
    const auto heads = [&](Operands& make) { return make.rows(rows, 2 * cols).chunks(2); };
    const auto vector = [&](Operands& make) { return full ? make.stack(1, 1, cols) : Tensor(); };
    check([&](Operands& make) {
      return AddColumnSums{make.stack(1, 1, cols), tokens(make), more_tokens(make), 0.5F};
    });
    check([&](Operands& make) {
      return Normalize{tokens(make), tokens(make),      vector(make),      vector(make), full,
                       1e-2F,        more_tokens(make), more_tokens(make), 0.75F};
    });
    check([&](Operands& make) {
      return NormalizeBackward{tokens(make), tokens(make), tokens(make),    vector(make),
                               full,         1e-2F,        full ? 0.75F : 0};
    });
    check([&](Operands& make) {
      return AddColumnSums{make.stack(1, 1, cols), heads(make), heads(make)};
    });
    check([&](Operands& make) {
      return Normalize{heads(make), heads(make), vector(make), {}, false, 1e-2F};
    });
    check([&](Operands& make) {
      return NormalizeBackward{heads(make), heads(make), heads(make), vector(make), false, 1e-2F};
    });
    check([&](Operands& make) {
      return Dropout{tokens(make), tokens(make), make.ids(rows, 0, 1 << 30), 5, 0.3F, full};
    });
    for (const Nonlinearity kind : {Nonlinearity::gelu_erf, Nonlinearity::gelu_tanh,
                                    Nonlinearity::silu, Nonlinearity::sigmoid}) {
      check([&](Operands& make) {
        return Activate{tokens(make),
                        tokens(make),
                        more_tokens(make),
                        kind,
                        kind == Nonlinearity::gelu_tanh,
                        kind == Nonlinearity::silu ? more_tokens(make) : Tensor()};
      });
    }
  }

  Device& device_;
  std::unique_ptr<Device> reference_ = make_cpu_device(1);
  std::string shape_;
};

void check_harder_shapes(Conformance& suite) {
  suite.check_shape(1, 1, 2, 1);
  suite.check_shape(2, 7, 1, 3);
  suite.check_shape(2, 70, 136, 32);
  suite.check_shape(1, 5, 1100, 530);  // rows longer than a block, GEMMs deeper than a panel
  suite.check_shape(2, 300, 3, 19);
  suite.check_attention({{{12, 0}}, 4, 2, 16, 0, 11});  // one query after a cache
  suite.check_attention({{{75, 0}}, 6, 3, 8, 20, 5});
  const Segments ragged = {{70, 0}, {1, 0}, {66, 0}, {35, 69}, {1, 70}, {40, 2}};
  for (const Index window : {0, 3, 45}) suite.check_attention({ragged, 3, 1, 4, window});
  for (const Index window : {0, 11})
    suite.check_cached_attention(4, 2, suite.in_bf16 ? 64 : 6, window, false);
  // Whole register tiles, single vectors and single values, for three heads and for four.
  for (const bool is_narrow : {false, true})
    suite.check_cached_attention(is_narrow ? 3 : 4, 1, 86, 0, is_narrow);
  suite.check_recurrences({{6, 0}, {1, 6}, {2, 1}, {3, 1}}, 2, 5, 7);
  // More channels than a block has threads, and in the emulation more heads than fit the workspace.
  if (!suite.in_bf16) suite.check_recurrences(ragged, 2, 4, 70);
  suite.check_experts(75, 35, 70);
  if (!suite.in_bf16) return;
  for (const Index window : {0, 3, 45}) suite.check_attention({ragged, 2, 1, 64, window});
  suite.check_attention({{{140, 0}}, 4, 2, 64, 20, 139});
  for (const Index size : {96, 128, 256})
    suite.check_attention({{{40, 0}, {33, 7}}, 2, 1, size, 30, 5});
}

}  // namespace

std::vector<ConformanceResult> check_conformance(Device& device, bool quick) {
  Conformance suite(device);
  for (auto type = static_cast<int>(DType::f16); type <= static_cast<int>(DType::q6_k); ++type)
    suite.check_blocks(static_cast<DType>(type));
  for (const bool in_bf16 : {false, true}) {
    if (in_bf16 && (device.is_host() || !device.has_fast_bf16())) break;
    suite.in_bf16 = in_bf16;
    suite.check_shape(3, 13, 37, 5);
    suite.check_shape(1, 2, 1024, 8);  // aligned rows, and long ones
    suite.check_attention({{{9, 0}, {4, 0}, {7, 5}}, 2, 2, 6});
    for (const Index size : {64, 96, 128, 256})
      suite.check_attention({{{9, 0}, {26, 5}}, 1, 1, size});
    suite.check_recurrences({{9, 0}, {4, 0}, {7, 5}}, 1, 3, 4);
    suite.check_experts(9, 7, 5);
    if (!quick) check_harder_shapes(suite);
  }
  return suite.results;
}

ConformanceResult check_collectives(Device& device, ProcessGroup& processes) {
  constexpr Index kCount = 1000;
  const auto own = static_cast<float>(processes.rank() + 1);
  const auto ranks = static_cast<float>(processes.size());
  Operands make(device, false);
  const Tensor pair = make.holding(std::vector<float>(2 * kCount, own), 2, 1, kCount);
  const std::array<Tensor, 1> summed = {pair.matrix(0)};
  const auto collectives = device.connect(processes);
  const auto replay = device.record([&] {
    collectives->begin_sum(summed);
    collectives->finish_sums();
    collectives->broadcast(pair.matrix(1), processes.size() - 1);
  });
  replay();
  device.synchronize();
  std::vector<float> expected(kCount, ranks * (ranks + 1) / 2);
  expected.resize(2 * kCount, ranks);
  return {"collectives", fmt::format("{} ranks", processes.size()),
          relative_error(device.read(pair), expected), 0};
}

}  // namespace loramuon
