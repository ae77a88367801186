#include "optim/gauge_probe.h"

#include <cmath>

#include "kernels/cpu/cpu_device.h"
#include "kernels/random.h"

namespace loramuon {
namespace {

struct HostMatrix {
  Index rows, cols;
  std::vector<float> values = std::vector<float>(rows * cols);

  Tensor view() { return host_view(values, rows, cols); }
};

class GaugeProbe {
 public:
  GaugeProbe(Device& device, const LonePair::Shape& shape, const OptimizerSettings& settings,
             std::uint64_t seed)
      : device_(device),
        shape_(shape),
        setup_{settings},
        random_(seed, "probe"),
        a_(orthonormal(shape.outputs, shape.rank)),
        b_(orthonormal(shape.inputs, shape.rank)),
        gradient_{shape.outputs, shape.inputs, random_.normals(shape.outputs * shape.inputs)},
        left_(orthonormal(shape.rank, shape.rank)),
        right_(orthonormal(shape.rank, shape.rank)) {}

  // For R = U diag(stretch(i)) V^T, or U diag U^T if not `turned`.
  double sensitivity(const std::function<double(Index)>& stretch, bool turned) {
    const auto transform = [&](double power) {
      HostMatrix stretched = left_;
      for (Index i = 0; i < std::ssize(stretched.values); ++i) {
        stretched.values[i] *= static_cast<float>(std::pow(stretch(i % shape_.rank), power));
      }
      return product(stretched.view(), (turned ? right_ : left_).view().t());
    };
    const auto plain = change_in_w(a_, b_);
    const auto gauged = change_in_w(product(a_.view(), transform(1).view()),
                                    product(b_.view(), transform(-1).view()));
    double moved = 0;
    double size = 0;
    for (std::size_t i = 0; i < plain.size(); ++i) {
      moved += std::pow(gauged[i] - plain[i], 2);
      size += std::pow(plain[i], 2);
    }
    return std::sqrt(moved / size);
  }

 private:
  HostMatrix product(const Tensor& left, const Tensor& right) {
    HostMatrix result{left.rows, right.cols};
    host_->matmul(result.view(), left, right);
    return result;
  }
  HostMatrix orthonormal(Index rows, Index cols) {
    HostMatrix result{rows, cols, random_.normals(rows * cols)};
    host_->run(ThinQr{result.view(), HostMatrix{cols, cols}.view(), result.view()});
    return result;
  }
  std::vector<float> change_in_w(HostMatrix a, HostMatrix b) {
    LonePair pair(device_, shape_, setup_);
    const ParameterGroup& group = pair.group();
    device_.write(group.a.value, a.values);
    device_.write(group.b.value, b.values);
    device_.write(group.a.gradient, product(gradient_.view(), b.view()).values);
    device_.write(group.b.gradient, product(gradient_.view().t(), a.view()).values);
    HostMatrix change = product(a.view(), b.view().t());
    pair.step();
    a.values = device_.read(group.a.value);
    b.values = device_.read(group.b.value);
    host_->matmul(change.view(), a.view(), b.view().t(), 1, -1);
    return change.values;
  }

  std::unique_ptr<Device> host_ = make_cpu_device(1);
  Device& device_;
  LonePair::Shape shape_;
  OptimizerSetup setup_;
  Random random_;
  HostMatrix a_, b_, gradient_, left_, right_;
};

}  // namespace

GaugeSensitivity probe_gauge(Device& device, const LonePair::Shape& shape,
                             const OptimizerSettings& settings, double c, std::uint64_t seed) {
  GaugeProbe probe(device, shape, settings, seed);
  const auto from_half_to_two = [&](Index i) {
    return std::pow(2.0, 1 - 2 * static_cast<double>(i) /
                                 static_cast<double>(std::max<Index>(shape.rank - 1, 1)));
  };
  return {probe.sensitivity([c](Index /*i*/) { return c; }, false),
          probe.sensitivity(from_half_to_two, true)};
}

}  // namespace loramuon
