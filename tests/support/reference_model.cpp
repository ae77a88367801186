#include "tests/support/reference_model.h"

#include <cmath>
#include <numbers>
#include <numeric>

namespace loramuon {
namespace {

using Row = std::vector<double>;

Row part_of(const Row& x, Index begin, Index count) {
  return {x.begin() + begin, x.begin() + begin + count};
}
double inner(const Row& x, const Row& y) {
  return std::inner_product(x.begin(), x.end(), y.begin(), 0.0);
}

Row mixed(double a, Row x, double b, const Row& y) {
  for (std::size_t i = 0; i < x.size(); ++i) x[i] = a * x[i] + b * y[i];
  return x;
}

Row times(const Row& matrix, const Row& x) {
  Row y(matrix.size() / x.size());
  for (Index i = 0; i < std::ssize(y); ++i) {
    y[i] = inner(part_of(matrix, i * std::ssize(x), std::ssize(x)), x);
  }
  return y;
}

Row softmax(Row x) {
  double total = 0;
  for (double& value : x) total += value = std::exp(value);
  return mixed(1 / total, x, 0, x);
}

struct Reference {
  const Architecture& shape;
  double adapter_scale;
  const ReferenceWeights& weights;

  Row linear(const std::string& name, const Row& x) const {
    Row y;
    if (weights.contains(name + ".weight")) y = times(weights.at(name + ".weight"), x);
    if (name == "head" && shape.tied_head) y = times(weights.at("embedding.weight"), x);
    if (weights.contains(name + ".factor_a")) {
      const Row& b = weights.at(name + ".factor_b");
      Row projected(b.size() / x.size());
      for (std::size_t i = 0; i < b.size(); ++i) {
        projected[i % projected.size()] += b[i] * x[i / projected.size()];
      }
      const Row added = times(weights.at(name + ".factor_a"), projected);
      y.resize(added.size());
      y = mixed(1, y, adapter_scale, added);
    }
    return weights.contains(name + ".bias") ? mixed(1, y, 1, weights.at(name + ".bias")) : y;
  }

  Row norm(const std::string& name, Row x) const {
    const auto count = static_cast<double>(x.size());
    const Row ones(x.size(), 1);
    if (shape.centered_norm) x = mixed(1, x, -inner(x, ones) / count, ones);
    x = mixed(1 / std::sqrt(inner(x, x) / count + shape.norm_epsilon), x, 0, x);
    for (std::size_t i = 0; weights.contains(name + ".weight") && i < x.size(); ++i) {
      x[i] *= weights.at(name + ".weight")[i];
    }
    return weights.contains(name + ".bias") ? mixed(1, x, 1, weights.at(name + ".bias")) : x;
  }

  Row positioned_head(const std::string& norm_name, const Row& all, Index head, Index position,
                      const LayerKind& kind) const {
    Row x = part_of(all, head * shape.head_size, shape.head_size);
    if (shape.query_key_norm != QueryKeyNorm::none) x = norm(norm_name, x);
    const Index half = (shape.rotary_size > 0 ? shape.rotary_size : shape.head_size) / 2;
    const double base =
        kind.window > 0 && shape.local_rope_base > 0 ? shape.local_rope_base : shape.rope_base;
    for (Index i = 0; shape.learned_positions == 0 && kind.rotates && i < half; ++i) {
      const double angle = static_cast<double>(position) /
                           std::pow(base, static_cast<double>(i) / static_cast<double>(half));
      const double first = x[i];
      x[i] = first * std::cos(angle) - x[i + half] * std::sin(angle);
      x[i + half] = first * std::sin(angle) + x[i + half] * std::cos(angle);
    }
    return x;
  }

  // Adds this position's key and value to the earlier ones.
  Row attention(const std::string& name, const Row& x, std::vector<Row>& keys,
                std::vector<Row>& values, const LayerKind& kind) const {
    const auto projection = [&](const char* part, Index third) {
      const Index begin =
          third == 0 ? 0 : (shape.heads + (third - 1) * shape.kv_heads) * shape.head_size;
      const Index size = (third == 0 ? shape.heads : shape.kv_heads) * shape.head_size;
      return shape.fused_qkv ? part_of(linear(name + ".qkv", x), begin, size)
                             : linear(name + part, x);
    };
    const Row queries = projection(".query", 0);
    keys.push_back(projection(".key", 1));
    values.push_back(projection(".value", 2));
    Row attended;
    for (Index head = 0; head < shape.heads; ++head) {
      const Index shared = head * shape.kv_heads / shape.heads;
      const Row query =
          positioned_head(name + ".query_norm", queries, head, std::ssize(keys) - 1, kind);
      Row scores(keys.size());
      for (Index t = 0; t < std::ssize(keys); ++t) {
        scores[t] = inner(query, positioned_head(name + ".key_norm", keys[t], shared, t, kind)) *
                    (shape.score_scale > 0 ? shape.score_scale : 1 / std::sqrt(shape.head_size));
        if (kind.window > 0 && t + kind.window < std::ssize(keys)) scores[t] = -INFINITY;
      }
      scores = softmax(scores);
      Row sum(shape.head_size);
      for (Index t = 0; t < std::ssize(keys); ++t) {
        sum =
            mixed(1, sum, scores[t], part_of(values[t], shared * shape.head_size, shape.head_size));
      }
      attended.insert(attended.end(), sum.begin(), sum.end());
    }
    return linear(name + ".output", attended);
  }

  double activation(double x) const {
    if (shape.nonlinearity == Nonlinearity::silu) return x / (1 + std::exp(-x));
    if (shape.nonlinearity == Nonlinearity::gelu_erf) {
      return x * (1 + std::erf(x / std::numbers::sqrt2)) / 2;
    }
    return x * (1 + std::tanh(std::sqrt(2 / std::numbers::pi) * (x + 0.044715 * x * x * x))) / 2;
  }

  Row mlp(const std::string& name, const Row& x) const {
    const Row gate = linear(name + (shape.fused_gate ? ".gate_up" : ".gate"), x);
    Row hidden =
        shape.fused_gate ? part_of(gate, shape.ffn_dim, shape.ffn_dim) : linear(name + ".up", x);
    for (std::size_t i = 0; i < hidden.size(); ++i) {
      hidden[i] = shape.gated_mlp ? activation(gate[i]) * hidden[i] : activation(hidden[i]);
    }
    return linear(name + ".down", hidden);
  }
};

}  // namespace

double reference_loss(const Architecture& shape, double adapter_scale,
                      const ReferenceWeights& weights, const std::vector<std::int32_t>& tokens,
                      const std::vector<std::int32_t>& targets) {
  const Reference model{shape, adapter_scale, weights};
  std::vector<std::vector<Row>> keys(shape.layers);
  std::vector<std::vector<Row>> values(shape.layers);
  double loss = 0;
  for (Index t = 0; t < std::ssize(tokens); ++t) {
    Row x = part_of(weights.at("embedding.weight"), tokens[t] * shape.d_model, shape.d_model);
    x = mixed(shape.embedding_scale, x, 0, x);
    if (shape.learned_positions > 0) {
      x = mixed(1, x, 1, part_of(weights.at("positions.weight"), t * shape.d_model, shape.d_model));
    }
    for (Index layer = 0; layer < shape.layers; ++layer) {
      const std::string block = std::string("blocks.").append(std::to_string(layer));
      const auto add = [&](const char* norm, const Row& branch) {
        x = mixed(shape.residual_keep, x, shape.residual_mix,
                  shape.output_norms ? model.norm(block + norm, branch) : branch);
      };
      add(".attention_out_norm",
          model.attention(block + ".attention", model.norm(block + ".attention_norm", x),
                          keys[layer], values[layer], shape.kind_of(layer)));
      add(".mlp_out_norm", model.mlp(block + ".mlp", model.norm(block + ".mlp_norm", x)));
    }
    if (shape.final_norm) x = model.norm("final_norm", x);
    if (targets[t] >= 0) {
      loss -= std::log(softmax(model.linear("head", x))[targets[t]]);
    }
  }
  return loss;
}

}  // namespace loramuon
