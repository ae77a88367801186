// Operations on stacks of small matrices, many to a launch: a block takes one matrix through them
// all. An optimizer iterates on matrices of its rank, each step of which would cost a launch and
// little else.
#pragma once

#include <array>
#include <vector>

#include "kernels/cuda/context.h"

namespace loramuon::cuda {

struct ChainLink {
  enum class Kind : std::uint8_t { product, combination, map, norm };
  struct Stack {
    float* values;
    std::int32_t batch_stride;
    std::int16_t row_stride, col_stride;
  };

  Kind kind;
  Function function;
  std::int16_t rows, cols, depth;  // of the result, or for a norm of `x`
  Stack out, x, y;
  Scalar alpha, beta, diagonal;
};

// As many as a kernel's 4 KB of arguments hold.
struct ChainLinks {
  static constexpr int kMost = 31;
  ChainLink links[kMost];
  int count = 0;
};

void launch_chain(const ChainLinks& links, Index matrices, const Traffic& traffic,
                  Context& context);

class Chain {
 public:
  explicit Chain(Context& context) : context_(context) {}
  // False if the operation is of another kind or too large. Then `flush` must come before it.
  bool add(const Operation& operation);
  void flush();

 private:
  bool add(ChainLink link, const Tensor& out, const Tensor& x, const Tensor& y);

  Context& context_;
  ChainLinks links_;
  Index matrices_ = 0;
  std::vector<Tensor> read_, written_;
};

}  // namespace loramuon::cuda
