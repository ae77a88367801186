#include "kernels/cuda/chain.h"

#include <limits>

namespace loramuon::cuda {
namespace {

constexpr Index kLargestSide = 32;

bool is_small(const Tensor& x) {
  return !x || (x.dtype == DType::f32 && std::max({x.rows, x.cols}) <= kLargestSide &&
                std::max(x.row_stride, x.col_stride) <= std::numeric_limits<std::int16_t>::max() &&
                x.batch_stride <= std::numeric_limits<std::int32_t>::max());
}

std::int16_t short_of(Index value) { return static_cast<std::int16_t>(value); }

ChainLink::Stack stack_of(const Tensor& x) {
  return {x.data(), static_cast<std::int32_t>(x.batch_stride), short_of(x.row_stride),
          short_of(x.col_stride)};
}

}  // namespace

bool Chain::add(const Operation& operation) {
  using Kind = ChainLink::Kind;
  if (const auto* op = std::get_if<Matmul>(&operation))
    return op->precision == Precision::fp32 &&
           add({.kind = Kind::product, .alpha = op->alpha, .beta = op->beta}, op->out, op->a,
               op->b);
  if (const auto* op = std::get_if<Combine>(&operation))
    return add(
        {.kind = Kind::combination, .alpha = op->alpha, .beta = op->beta, .diagonal = op->diagonal},
        op->out, op->x, op->y);
  if (const auto* op = std::get_if<Map>(&operation))
    return add({.kind = Kind::map, .function = op->function, .alpha = op->parameter}, op->out,
               op->x, op->y);
  const auto* op = std::get_if<Reduce>(&operation);
  return op != nullptr && op->reduction == Reduction::norm &&
         add({.kind = Kind::norm}, op->out, op->x, {});
}

bool Chain::add(ChainLink link, const Tensor& out, const Tensor& x, const Tensor& y) {
  if (!is_small(out) || !is_small(x) || !is_small(y)) return false;
  if (links_.count == ChainLinks::kMost || out.batch != matrices_) flush();
  matrices_ = out.batch;
  const Tensor& shape = link.kind == ChainLink::Kind::norm ? x : out;
  links_.links[links_.count++] = {
      link.kind,        link.function, short_of(shape.rows), short_of(shape.cols),
      short_of(x.cols), stack_of(out), stack_of(x),          stack_of(y),
      link.alpha,       link.beta,     link.diagonal};
  for (const Tensor& input :
       {x, y, only_if(link.kind == ChainLink::Kind::product && link.beta.constant != 0, out)}) {
    if (std::ranges::find(written_, input.address, &Tensor::address) == written_.end())
      read_.push_back(input);
  }
  written_.push_back(out);
  return true;
}

void Chain::flush() {
  if (links_.count > 0) launch_chain(links_, matrices_, {read_, written_}, context_);
  links_.count = 0;
  read_.clear();
  written_.clear();
}

}  // namespace loramuon::cuda
