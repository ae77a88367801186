// The GEMMs of adapters, inside a GEMM with packed weights.

#include <gtest/gtest.h>

#include <deque>

#include "kernels/adapter_gemms.h"
#include "kernels/cpu/cpu_device.h"
#include "kernels/random.h"

namespace loramuon {
namespace {

// Two adapters, which each read `inputs` columns of x and add to `outputs` columns of y. A third
// reads all of x, and adds to all of y.
struct AdaptedShape {
  Index rows, inputs, outputs, rank;
};

class AdaptedLayer {
 public:
  explicit AdaptedLayer(const AdaptedShape& shape)
      : x_(matrix(shape.rows, 2 * shape.inputs)),
        y_(matrix(shape.rows, 2 * shape.outputs)),
        weights_(matrix(x_.cols, y_.cols)),
        hidden_(matrix(shape.rows, 3 * shape.rank)) {
    const Tensor of_two = hidden_.slice_cols(0, 2 * shape.rank).chunks(2);
    const Tensor of_third = hidden_.slice_cols(2 * shape.rank, shape.rank);
    down_ = {{of_two, x_.chunks(2), matrix(shape.inputs, 2 * shape.rank).chunks(2), 0.5F},
             {of_third, x_, matrix(shape.rank, x_.cols).t()}};
    up_ = {{y_.chunks(2), of_two, matrix(shape.outputs, 2 * shape.rank).chunks(2).t(), 0.25F, 1},
           {y_, of_third, matrix(shape.rank, y_.cols), 0.125F, 1}};
  }

  // Both return the hidden values, and then y.
  std::array<std::vector<float>, 2> in_turn(Device& cpu) const {
    for (const Matmul& gemm : down_) cpu.run(gemm);
    cpu.matmul(y_, x_, weights_);
    for (const Matmul& gemm : up_) cpu.run(gemm);
    return {cpu.read(hidden_), cpu.read(y_)};
  }
  std::array<std::vector<float>, 2> fused(Device& cpu) const {
    const Memory memory = cpu.allocate(cpu::packed_int8_bytes(x_.cols, y_.cols));
    const Tensor packed =
        Tensor::dense(reinterpret_cast<std::uintptr_t>(memory.get()), 1, x_.cols, y_.cols);
    cpu::pack_int8(packed, weights_, 0, 0);
    for (const Tensor& out : {hidden_, y_}) cpu.fill_with_nan(out.flat());
    const AdapterGemms adapters{down_, up_};
    cpu.run(Matmul{y_, x_, packed, 1, 0, Precision::int8, true, &adapters});
    return {cpu.read(hidden_), cpu.read(y_)};
  }

 private:
  Tensor matrix(Index rows, Index cols) {
    return host_view(values_.emplace_back(random_.normals(rows * cols)), rows, cols);
  }

  Random random_{1};
  std::deque<std::vector<float>> values_;
  Tensor x_, y_, weights_, hidden_;
  std::vector<Matmul> down_, up_;
};

// K comes in one part and in three, and rows are few and many. Ranks fill their last short group or
// not. The last shapes are off the groups or the panels, so that one kind of GEMM runs by itself.
TEST(FusedAdapters, AreWithinTheirRoundingOfFp32OnAnyThreads) {
  for (const AdaptedShape& shape : {AdaptedShape{133, 832, 128, 64},
                                    {5, 64, 64, 64},
                                    {50, 192, 320, 16},
                                    {50, 64, 64, 24},
                                    {70, 100, 64, 16},
                                    {70, 448, 75, 64},
                                    {7, 64, 64, 3}}) {
    const AdaptedLayer layer(shape);
    const auto exact = layer.in_turn(*make_cpu_device(1));
    const auto fused = layer.fused(*make_cpu_device(2));
    for (const std::size_t i : {0, 1})
      EXPECT_LT(relative_error(fused.at(i), exact.at(i)), 0.025) << shape.inputs;
    EXPECT_EQ(layer.fused(*make_cpu_device(5)), fused) << shape.inputs;
  }
}

}  // namespace
}  // namespace loramuon
