#pragma once

#include <variant>

#include "model/linear.h"
#include "model/norm.h"

namespace loramuon {

// A sublayer of one of several kinds, which all have the methods below. Each kind has its own
// struct of buffers, `Saved`, whose `input()` is the residual stream where it enters.
template <class... Kinds>
class OneOf {
 public:
  struct Saved {
    std::variant<typename Kinds::Saved...> own;

    Tensor input() const {
      return std::visit([](const auto& saved) { return saved.input(); }, own);
    }
  };

  explicit OneOf(std::variant<Kinds...> layer) : layer_(std::move(layer)) {}

  Saved allocate(const ActivationAllocator& allocator) const {
    allocator.begin_sublayer();
    return visit([&](const auto& layer) { return Saved{layer.allocate(allocator)}; });
  }
  Residual forward(const Context& ctx, const Saved& saved, const Residual& x) const {
    return visit([&]<class Kind>(const Kind& layer) {
      return layer.forward(ctx, std::get<typename Kind::Saved>(saved.own), x);
    });
  }
  // Turns d_x [rows, d_model] from the gradient of the output into that of the input.
  void backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const {
    visit([&]<class Kind>(const Kind& layer) {
      layer.backward(ctx, std::get<typename Kind::Saved>(saved.own), d_x);
    });
  }
  // Only mixers have one.
  LayerCache allocate_cache(Arena& arena, const CacheSize& size) const {
    return visit([&](const auto& layer) { return layer.allocate_cache(arena, size); });
  }
  Flops flops() const {
    return visit([](const auto& layer) { return layer.flops(); });
  }
  std::vector<Linear*> linears() {
    return std::visit([](auto& layer) { return layer.linears(); }, layer_);
  }

  template <class Kind>
  Kind& as() {
    return std::get<Kind>(layer_);
  }
  template <class Kind>
  const Kind& as() const {
    return std::get<Kind>(layer_);
  }

 private:
  template <class Visitor>
  auto visit(const Visitor& visitor) const {
    return std::visit(visitor, layer_);
  }

  std::variant<Kinds...> layer_;
};

// In place of a sublayer that a model lacks.
struct Identity {
  struct Saved {
    Tensor input() const { return {}; }
  };
  Saved allocate(const ActivationAllocator& /*allocator*/) const { return {}; }
  Residual forward(const Context& /*ctx*/, const Saved& /*saved*/, const Residual& x) const {
    return x;
  }
  void backward(const Context& /*ctx*/, const Saved& /*saved*/, const Tensor& /*d_x*/) const {}
  Flops flops() const { return {}; }
  std::vector<Linear*> linears() { return {}; }
};

}  // namespace loramuon
