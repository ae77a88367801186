// All that depends on oneDNN and on its version.
#include <omp.h>

#include <array>
#include <dnnl.hpp>
#include <map>

#include "kernels/cpu/kernels.h"

namespace loramuon::cpu {
namespace {

const dnnl::engine& engine() {
  static const dnnl::engine instance(dnnl::engine::kind::cpu, 0);
  return instance;
}

dnnl::memory unbound_memory(const Tensor& tensor) {
  using Type = dnnl::memory::data_type;
  const dnnl::memory::desc layout({tensor.rows, tensor.cols},
                                  tensor.dtype == DType::bf16 ? Type::bf16 : Type::f32,
                                  {tensor.row_stride, tensor.col_stride});
  return {layout, engine(), DNNL_MEMORY_NONE};
}

// A kernel generated for one shape, layout and pair of scales.
class PreparedGemm {
 public:
  explicit PreparedGemm(const Matmul& op)
      : a_(unbound_memory(op.a)),
        b_(unbound_memory(op.b)),
        out_(unbound_memory(op.out)),
        stream_(engine()) {
    dnnl::primitive_attr attributes;
    dnnl::post_ops after;
#if DNNL_VERSION_MAJOR >= 3
    if (op.alpha != 1) after.append_eltwise(dnnl::algorithm::eltwise_linear, op.alpha, 0);
    if (op.beta != 0) after.append_sum(op.beta);
    attributes.set_post_ops(after);
    kernel_ = dnnl::matmul({engine(), a_.get_desc(), b_.get_desc(), out_.get_desc(), attributes});
#else
    if (op.alpha != 1) attributes.set_output_scales(0, {op.alpha});
    if (op.beta != 0) after.append_sum(op.beta);
    attributes.set_post_ops(after);
    const dnnl::matmul::desc shapes(a_.get_desc(), b_.get_desc(), out_.get_desc());
    kernel_ = dnnl::matmul(dnnl::matmul::primitive_desc(shapes, attributes, engine()));
#endif
    arguments_ = {{DNNL_ARG_SRC, a_}, {DNNL_ARG_WEIGHTS, b_}, {DNNL_ARG_DST, out_}};
  }

  void run(const Matmul& op) {
    a_.set_data_handle(op.a.data());
    b_.set_data_handle(op.b.data());
    out_.set_data_handle(op.out.data());
    kernel_.execute(stream_, arguments_);
    stream_.wait();
  }

 private:
  dnnl::memory a_, b_, out_;
  dnnl::stream stream_;
  dnnl::matmul kernel_;
  std::unordered_map<int, dnnl::memory> arguments_;
};

}  // namespace

void onednn_matmul(const Matmul& op) {
  using Key = std::pair<std::array<Index, 9>, std::array<float, 2>>;
  thread_local std::map<Key, PreparedGemm> prepared;
  constexpr std::size_t kMostPrepared = 256;  // micro-batches of examples come in every length
  if (prepared.size() > kMostPrepared) prepared.clear();
  omp_set_num_threads(1);  // OpenMP's threads would wait for each other, and spin beside ours
  const Key key{{op.a.rows, op.a.cols, op.b.cols, op.a.row_stride, op.a.col_stride, op.b.row_stride,
                 op.b.col_stride, op.out.row_stride, size_of(op.a.dtype)},
                {op.alpha, op.beta}};
  prepared.try_emplace(key, op).first->second.run(op);
}

bool onednn_has_fast_bf16() {
  // An instruction set's bits include those of the sets that it extends.
  const auto wanted = static_cast<unsigned>(dnnl::cpu_isa::avx512_core_bf16);
  static const bool has = (static_cast<unsigned>(dnnl::get_effective_cpu_isa()) & wanted) == wanted;
  return has;
}

void onednn_limit_to_avx2() { dnnl::set_max_cpu_isa(dnnl::cpu_isa::avx2); }

}  // namespace loramuon::cpu
