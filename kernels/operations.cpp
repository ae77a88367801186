#include "kernels/operations.h"

#include <fmt/format.h>

#include <initializer_list>
#include <stdexcept>

namespace loramuon {
namespace {

using Tensors = std::initializer_list<const Tensor*>;

class ShapeCheck {
 public:
  ShapeCheck(const char* operation, bool takes_bf16)
      : operation_(operation), takes_bf16_(takes_bf16) {}

  void operator()(const Matmul& op) const {
    require(
        op.a.cols == op.b.rows && op.out.rows == op.a.rows && op.out.cols == op.b.cols &&
            op.a.batch == op.out.batch && op.b.batch == op.out.batch && op.a.cols > 0 &&
            is_activation(op.a) && is_activation(op.out) &&
            (op.out.dtype == DType::f32 || op.precision == Precision::bf16) &&
            (is_activation(op.b) || !op.out.column_major()) &&
            (!op.b_is_packed || (op.precision == Precision::int8 && !takes_bf16_)) &&
            (op.precision < Precision::int8 || (!op.a.column_major() && !op.out.column_major())) &&
            (op.precision != Precision::sparse || !op.b.column_major()),
        {&op.out, &op.a, &op.b});
    require(op.adapters == nullptr || op.b_is_packed, {&op.b});
  }
  void operator()(const GroupedMatmul& op) const {
    Matmul one = op.gemm;
    Tensor& stack = op.sums_over_tokens() ? one.out : one.b;
    require(stack.batch == op.groups() && op.offsets.dtype == DType::i32 &&
                (op.sums_over_tokens() ? one.beta == 1 : !one.out.column_major()),
            {&stack, &op.offsets});
    stack = stack.matrix(0);
    (*this)(one);
  }
  void operator()(const Combine& op) const {
    if (!op.copies_bf16()) alike({&op.out, &op.x, &op.y});
  }
  void operator()(const Map& op) const { alike({&op.out, &op.x, &op.y}); }
  void operator()(const Reduce& op) const {
    require(op.out.batch == op.x.batch && op.x.matrix(0).contiguous(), {&op.out, &op.x});
  }
  void operator()(const AdamStep& op) const {
    const Tensors all = {&op.gradient, &op.first_moment, &op.second_moment};
    alike(all);
    for (const Tensor* tensor : all) {
      require(tensor->contiguous() && tensor->col_stride == op.gradient.col_stride, all);
    }
  }
  void operator()(const ThinQr& op) const {
    require(op.q.same_shape(op.x) && is_square_for(op.r, op.x), {&op.q, &op.r, &op.x});
  }
  void operator()(const SolveTriangular& op) const {
    require(is_square_for(op.r, op.x), {&op.x, &op.r});
  }
  void operator()(const Eigenvalues& op) const {
    require(is_square_for(op.x, op.out), {&op.out, &op.x});
  }
  void operator()(const GatherRows& op) const { indexes(op.out, op.table, op.ids); }
  void operator()(const ScatterAddRows& op) const { indexes(op.x, op.table, op.ids); }
  void operator()(const SetRows& op) const {
    indexes(op.x, op.table, op.ids);
    require(with_bf16().is_activation(op.table), {&op.table});
  }
  void operator()(const AddColumnSums& op) const {
    lines_alike({&op.x, &op.y});
    require(op.out.size() == op.x.cols, {&op.out, &op.x});
  }
  void operator()(const Normalize& op) const {
    lines_alike({&op.out, &op.x, &op.sum, &op.branch});
    require(is_row_for(op.gain, op.x) && is_row_for(op.bias, op.x) && (!op.branch || op.sum),
            {&op.x, &op.gain, &op.bias, &op.sum});
  }
  void operator()(const NormalizeBackward& op) const {
    lines_alike({&op.d_x, &op.d_out, &op.x});
    require(is_row_for(op.gain, op.x), {&op.x, &op.gain});
  }
  void operator()(const Rotate& op) const { rotates(op, op.out); }
  void operator()(const RotateBackward& op) const { rotates(op, op.gradient); }
  void operator()(const Attend& op) const {
    const AttentionInputs& in = op.in;
    rows_alike({&op.out, &in.query});
    (in.key_rows ? with_bf16() : *this).rows_alike({&in.key, &in.value});
    require(in.query.rows <= in.key.rows && in.key.dtype == in.value.dtype &&
                in.key.cols % in.head_size == 0 && in.query.cols % in.key.cols == 0 &&
                are_ids(in.spans, 2 * in.query.rows) &&
                (!in.key_rows || are_ids(in.key_rows, in.query.rows)) &&
                op.logsumexp.rows == in.query.rows && op.logsumexp.cols == in.heads(),
            {&in.query, &in.key, &in.spans, &op.logsumexp});
  }
  void operator()(const AttendBackward& op) const {
    (*this)(op.forward);
    require(!op.forward.in.key_rows, {&op.forward.in.key_rows});
    rows_alike({&op.d_query, &op.d_out, &op.forward.out});
    rows_alike({&op.d_key, &op.d_value, &op.forward.in.key});
  }
  void operator()(const CausalConv& op) const {
    rows_alike({&op.out, &op.x});
    require(op.kernel.rows == op.x.cols && op.kernel.dtype == DType::f32 &&
                are_ids(op.spans, 2 * op.x.rows),
            {&op.x, &op.kernel, &op.spans});
    carries(op.carried, op.kernel.cols - 1, op.x.cols);
  }
  void operator()(const CausalConvBackward& op) const {
    (*this)(CausalConv{op.d_x, op.d_out, op.kernel, op.spans});
  }
  void operator()(const DeltaRule& op) const {
    const DeltaRuleInputs& in = op.in;
    rows_alike({&op.out, &in.value});
    rows_alike({&in.query, &in.key});
    rows_alike({&in.b, &in.a});
    require(in.key.rows == op.out.rows && in.b.rows == op.out.rows &&
                op.key_heads() * op.key_size == in.key.cols && op.heads() % op.key_heads() == 0 &&
                in.value.cols % op.heads() == 0 && op.rate.size() == op.heads() &&
                op.bias.size() == op.heads() && are_ids(op.spans, 2 * op.out.rows),
            {&in.key, &in.value, &in.b, &op.rate, &op.spans});
    carries(op.carried, op.heads() * op.key_size, op.value_size());
  }
  void operator()(const DeltaRuleBackward& op) const {
    const DeltaRuleInputs& in = op.forward.in;
    (*this)(op.forward);
    require(!op.forward.carried.states, {&op.forward.carried.states});
    rows_alike({&op.d_in.query, &op.d_in.key, &in.key});
    rows_alike({&op.d_in.value, &op.d_out, &in.value});
    rows_alike({&op.d_in.b, &op.d_in.a, &in.b});
  }
  void operator()(const Route& op) const {
    const auto& [experts, places, logsumexp, offsets, rows, weights] = op.out;
    require(op.logits.dtype == DType::f32 && experts.batch <= op.logits.cols &&
                experts.rows == op.logits.rows && places.same_shape(experts) &&
                logsumexp.size() == op.logits.rows && are_ids(offsets, op.logits.cols + 1) &&
                are_ids(rows, experts.size()) && weights.size() == experts.size(),
            {&op.logits, &experts, &offsets, &rows, &weights});
  }
  void operator()(const RouteBackward& op) const {
    (*this)(op.forward);
    rows_alike({&op.d_logits, &op.forward.logits});
    rows_alike({&op.d_log_weights, &op.forward.out.weights});
  }
  void operator()(const SoftCap& op) const { rows_alike({&op.x}); }
  void operator()(const Dropout& op) const {
    rows_alike({&op.out, &op.x});
    require(are_ids(op.seeds, op.x.rows), {&op.x, &op.seeds});
  }
  void operator()(const Activate& op) const { rows_alike({&op.out, &op.x, &op.linear, &op.d_out}); }
  void operator()(const CrossEntropy& op) const {
    rows_alike({&op.logits});
    require(op.losses.size() == op.logits.rows && are_ids(op.targets, op.logits.rows),
            {&op.losses, &op.logits, &op.targets});
  }
  void operator()(const TopToken& op) const {
    rows_alike({&op.logits});
    require(op.out.rows == op.logits.rows && op.out.cols == 2, {&op.out, &op.logits});
  }

 private:
  ShapeCheck with_bf16() const { return {operation_, true}; }
  void require(bool holds, Tensors tensors) const {
    if (holds) return;
    std::string shapes;
    for (const Tensor* tensor : tensors) shapes.append(" ").append(tensor->describe());
    throw std::logic_error(
        fmt::format("{}: these tensors do not fit together:{}", operation_, shapes));
  }
  // The first tensor is present, and those of the others that are have its shape.
  void alike(Tensors tensors) const {
    const Tensor& first = **tensors.begin();
    require(static_cast<bool>(first), tensors);
    for (const Tensor* tensor : tensors) {
      require(!*tensor || (tensor->same_shape(first) && is_activation(*tensor)), tensors);
    }
  }
  void lines_alike(Tensors tensors) const {
    alike(tensors);
    for (const Tensor* tensor : tensors) require(!*tensor || !tensor->column_major(), tensors);
  }
  void rows_alike(Tensors tensors) const {
    lines_alike(tensors);
    require((*tensors.begin())->batch == 1, tensors);
  }
  void indexes(const Tensor& rows, const Tensor& table, const Tensor& ids) const {
    rows_alike({&rows});
    require(table.cols == rows.cols && !table.column_major() && are_ids(ids, rows.rows),
            {&rows, &table, &ids});
  }
  void carries(const CarriedState& carried, Index rows, Index cols) const {
    require(!carried.states || (carried.states.rows == rows && carried.states.cols == cols &&
                                are_ids(carried.slots, carried.last_rows.size())),
            {&carried.states, &carried.slots});
  }
  template <class Rotation>
  void rotates(const Rotation& op, const Tensor& out) const {
    rows_alike({&out, &op.x});
    const bool in_part =
        op.angles.cols < op.head_size && !op.normalize && out.address == op.x.address;
    require(op.angles && op.angles.cols % 2 == 0 && op.x.cols % op.head_size == 0 &&
                (op.angles.cols == op.head_size || in_part) && are_ids(op.positions, op.x.rows),
            {&op.x, &op.angles, &op.positions});
  }
  bool is_activation(const Tensor& x) const {
    return x.dtype == DType::f32 || (takes_bf16_ && x.dtype == DType::bf16);
  }
  static bool are_ids(const Tensor& ids, Index count) {
    return ids.size() == count && ids.dtype == DType::i32;
  }
  static bool is_square_for(const Tensor& square, const Tensor& x) {
    return square.batch == x.batch && square.rows == x.cols && square.cols == x.cols;
  }
  static bool is_row_for(const Tensor& row, const Tensor& x) {
    return !row || row.size() == x.cols;
  }

  const char* operation_;
  bool takes_bf16_;
};

}  // namespace

const char* name_of(const Operation& operation) {
  return std::visit([](const auto& op) { return op.kName; }, operation);
}

void check_shapes(const Operation& operation, bool takes_bf16) {
  std::visit(ShapeCheck(name_of(operation), takes_bf16), operation);
}

}  // namespace loramuon
