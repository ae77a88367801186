#include "kernels/operations.h"

#include <fmt/core.h>

#include <initializer_list>
#include <stdexcept>

namespace loramuon {
namespace {

using Tensors = std::initializer_list<const Tensor*>;

class ShapeCheck {
 public:
  explicit ShapeCheck(const char* operation) : operation_(operation) {}

  void operator()(const Matmul& op) const {
    require(op.a.cols == op.b.rows && op.out.rows == op.a.rows && op.out.cols == op.b.cols &&
                op.a.batch == op.out.batch && op.b.batch == op.out.batch && op.a.cols > 0 &&
                op.a.dtype == DType::f32 && (op.b.dtype == DType::f32 || !op.out.column_major()),
            {&op.out, &op.a, &op.b});
  }
  void operator()(const Combine& op) const { alike({&op.out, &op.x, &op.y}); }
  void operator()(const Map& op) const { alike({&op.out, &op.x, &op.y}); }
  void operator()(const Reduce& op) const {
    require(op.out.batch == op.x.batch && op.x.matrix(0).gapless(), {&op.out, &op.x});
  }
  void operator()(const AdamStep& op) const {
    const Tensors all = {&op.gradient, &op.first_moment, &op.second_moment};
    alike(all);
    for (const Tensor* tensor : all) {
      require(tensor->gapless() && tensor->col_stride == op.gradient.col_stride, all);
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
  void operator()(const AddColumnSums& op) const {
    rows_alike({&op.x, &op.y});
    require(op.out.size() == op.x.cols, {&op.out, &op.x});
  }
  void operator()(const Normalize& op) const {
    rows_alike({&op.out, &op.x, &op.sum, &op.branch});
    require(is_row_for(op.gain, op.x) && is_row_for(op.bias, op.x) && (!op.branch || op.sum),
            {&op.x, &op.gain, &op.bias, &op.sum});
  }
  void operator()(const NormalizeBackward& op) const {
    rows_alike({&op.d_x, &op.d_out, &op.x});
    require(is_row_for(op.gain, op.x), {&op.x, &op.gain});
  }
  void operator()(const Rotate& op) const { rotates(op.out, op.x, op.angles); }
  void operator()(const RotateBackward& op) const { rotates(op.gradient, op.x, op.angles); }
  void operator()(const Attend& op) const {
    alike({&op.out, &op.query});
    attends(op);
  }
  void operator()(const AttendBackward& op) const {
    alike({&op.d_query, &op.d_out, &op.query});
    alike({&op.d_key, &op.d_value, &op.key});
    attends(op);
  }
  void operator()(const Activate& op) const { rows_alike({&op.out, &op.x, &op.linear}); }
  void operator()(const CrossEntropy& op) const {
    rows_alike({&op.logits});
    require(op.losses.size() == op.logits.rows && op.targets.size() == op.logits.rows &&
                op.targets.dtype == DType::i32,
            {&op.losses, &op.logits, &op.targets});
  }

 private:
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
      require(!*tensor || (tensor->same_shape(first) && tensor->dtype == DType::f32), tensors);
    }
  }
  void rows_alike(Tensors tensors) const {
    alike(tensors);
    for (const Tensor* tensor : tensors) {
      require(!*tensor || (tensor->batch == 1 && !tensor->column_major()), tensors);
    }
  }
  void indexes(const Tensor& rows, const Tensor& table, const Tensor& ids) const {
    rows_alike({&rows});
    require(table.cols == rows.cols && !table.column_major() && ids.size() == rows.rows &&
                ids.dtype == DType::i32,
            {&rows, &table, &ids});
  }
  void rotates(const Tensor& out, const Tensor& x, const Tensor& angles) const {
    rows_alike({&out, &x});
    require(
        angles && angles.cols % 2 == 0 && x.cols % angles.cols == 0 && x.rows % angles.rows == 0,
        {&x, &angles});
  }
  template <class Attention>
  void attends(const Attention& op) const {
    const Tensor& query = op.query;
    alike({&op.key, &op.value});
    const Index memo = query.batch * query.cols / op.head_size *
                       round_up(query.rows, Attend::kMemoUnit) * op.key.rows;
    require(query.batch == op.key.batch && query.rows <= op.key.rows &&
                op.key.cols % op.head_size == 0 && query.cols % op.key.cols == 0 &&
                (!op.memo || op.memo.size() >= memo),
            {&query, &op.key, &op.value, &op.memo});
  }
  static bool is_square_for(const Tensor& square, const Tensor& x) {
    return square.batch == x.batch && square.rows == x.cols && square.cols == x.cols;
  }
  static bool is_row_for(const Tensor& row, const Tensor& x) {
    return !row || row.size() == x.cols;
  }

  const char* operation_;
};

}  // namespace

const char* name_of(const Operation& operation) {
  return std::visit([](const auto& op) { return op.kName; }, operation);
}

void check_shapes(const Operation& operation) {
  std::visit(ShapeCheck(name_of(operation)), operation);
}

}  // namespace loramuon
