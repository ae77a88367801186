#include "tests/support/reference_model.h"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <numeric>
#include <utility>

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

Row product(Row x, const Row& y) {
  for (std::size_t i = 0; i < x.size(); ++i) x[i] *= y[i];
  return x;
}
Row scaled(double factor, const Row& x) { return mixed(factor, x, 0, x); }
void append(Row& x, const Row& more) { x.insert(x.end(), more.begin(), more.end()); }
double sigmoid_of(double x) { return 1 / (1 + std::exp(-x)); }

// What a layer remembers of the earlier tokens.
struct Past {
  std::vector<Row> keys, values, conv_inputs;
  std::vector<Row> state_columns;  // DeltaNet's, for each value
};

struct Reference {
  const Architecture& shape;
  double adapter_scale;
  const ReferenceWeights& weights;

  // One of `count` experts has its part of each tensor.
  Row linear(const std::string& name, const Row& x, Index expert = 0, Index count = 1) const {
    Row own;
    const auto matrix = [&](const std::string& tensor) -> const Row& {
      const Row& all = weights.at(tensor);
      return count == 1
                 ? all
                 : own = part_of(all, std::ssize(all) / count * expert, std::ssize(all) / count);
    };
    Row y;
    if (weights.contains(name + ".weight")) y = times(matrix(name + ".weight"), x);
    if (name == "head" && shape.tied_head) y = times(weights.at("embedding.weight"), x);
    if (weights.contains(name + ".factor_a")) {
      const Row& b = matrix(name + ".factor_b");
      Row projected(b.size() / x.size());
      for (std::size_t i = 0; i < b.size(); ++i) {
        projected[i % projected.size()] += b[i] * x[i / projected.size()];
      }
      const Row added = times(matrix(name + ".factor_a"), projected);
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

  Row positioned_head(const std::string& norm_name, Row x, Index position,
                      const LayerKind& kind) const {
    if (shape.query_key_norm != QueryKeyNorm::none) x = norm(norm_name, x);
    const Index half = (shape.rotary_size > 0 ? shape.rotary_size : std::ssize(x)) / 2;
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

  // Adds this position's key and value to the earlier ones, unless they are another layer's.
  Row attention(const std::string& name, const Row& x, Past& past, const LayerKind& kind) const {
    const Index size =
        kind.window > 0 && shape.local_head_size > 0 ? shape.local_head_size : shape.head_size;
    const auto projection = [&](const char* part, Index third) {
      const Index begin = third == 0 ? 0 : (shape.heads + (third - 1) * shape.kv_heads) * size;
      const Index count = (third == 0 ? shape.heads : shape.kv_heads) * size;
      return shape.fused_qkv ? part_of(linear(name + ".qkv", x), begin, count)
                             : linear(name + part, x);
    };
    if (kind.kv_source < 0) {
      const Row keys = projection(".key", 1);
      const Row values = projection(".value", 2);
      const Index position = std::ssize(past.keys) / shape.kv_heads;
      for (Index head = 0; head < shape.kv_heads; ++head) {
        const Row value = part_of(values, head * size, size);
        past.keys.push_back(
            positioned_head(name + ".key_norm", part_of(keys, head * size, size), position, kind));
        past.values.push_back(shape.value_norm ? norm("", value) : value);
      }
    }
    const Index length = std::ssize(past.keys) / shape.kv_heads;
    const Row queries = projection(".query", 0);
    Row attended;
    for (Index head = 0; head < shape.heads; ++head) {
      const Index shared = head * shape.kv_heads / shape.heads;
      const Index begin = (shape.gated_attention ? 2 : 1) * head * size;
      const Row query =
          positioned_head(name + ".query_norm", part_of(queries, begin, size), length - 1, kind);
      Row scores(length);
      for (Index t = 0; t < length; ++t) {
        scores[t] = inner(query, past.keys[t * shape.kv_heads + shared]) *
                    (shape.score_scale > 0 ? shape.score_scale : 1 / std::sqrt(size));
        if (kind.window > 0 && t + kind.window < length) scores[t] = -INFINITY;
      }
      scores = softmax(scores);
      Row sum(size);
      for (Index t = 0; t < length; ++t)
        sum = mixed(1, sum, scores[t], past.values[t * shape.kv_heads + shared]);
      for (Index i = 0; shape.gated_attention && i < size; ++i)
        sum[i] *= sigmoid_of(queries[begin + size + i]);
      append(attended, sum);
    }
    return linear(name + ".output", attended);
  }

  Row convolution(const std::string& name, const Row& x, Past& past) const {
    past.conv_inputs.insert(past.conv_inputs.begin(), x);
    const Row& kernel = weights.at(name + ".kernel.weight");
    Row y(x.size());
    for (Index back = 0; back < std::min(shape.conv_taps, std::ssize(past.conv_inputs)); ++back) {
      for (Index c = 0; c < std::ssize(x); ++c)
        y[c] += kernel[(c + 1) * shape.conv_taps - 1 - back] * past.conv_inputs[back][c];
    }
    return y;
  }

  Row short_conv(const std::string& name, const Row& x, Past& past) const {
    const Row all = linear(name + ".in", x);
    const auto third = [&](Index i) { return part_of(all, i * shape.d_model, shape.d_model); };
    return linear(name + ".out",
                  product(third(1), convolution(name, product(third(0), third(2)), past)));
  }

  Row delta_net(const std::string& name, const Row& x, Past& past) const {
    const DeltaNetShape& delta = shape.delta_net;
    Row qkv = convolution(name, linear(name + ".qkv", x), past);
    Row gates = linear(name + ".z", x);
    for (Row* row : {&qkv, &gates}) {
      for (double& value : *row) value *= sigmoid_of(value);
    }
    const auto unit = [&](Index head) {
      const Row raw = part_of(qkv, head * delta.key_size, delta.key_size);
      return scaled(1 / std::sqrt(inner(raw, raw) + 1e-6), raw);
    };
    past.state_columns.resize(delta.value_dim(), Row(delta.key_size));
    Row heads;
    for (Index head = 0; head < delta.value_heads; ++head) {
      const Row q = unit(head * delta.key_heads / delta.value_heads);
      const Row k = unit(head * delta.key_heads / delta.value_heads + delta.key_heads);
      const double beta = sigmoid_of(linear(name + ".b", x)[head]);
      const double decay = std::pow(
          1 + std::exp(linear(name + ".a", x)[head] + weights.at(name + ".rate_bias")[head]),
          weights.at(name + ".rate")[head]);
      Row out;
      for (Index j = head * delta.value_size; j < (head + 1) * delta.value_size; ++j) {
        Row& column = past.state_columns[j];
        column = mixed(decay, column,
                       beta * (qkv[2 * delta.key_dim() + j] - decay * inner(column, k)), k);
        out.push_back(inner(column, q) / std::sqrt(delta.key_size));
      }
      append(heads, norm(name + ".out_norm", out));
    }
    return linear(name + ".out", product(heads, gates));
  }

  Row mixer(const std::string& block, const Row& x, Past& past, const LayerKind& kind) const {
    if (kind.mixer == MixerKind::short_conv) return short_conv(block + ".conv", x, past);
    if (kind.mixer == MixerKind::delta_net) return delta_net(block + ".delta", x, past);
    return attention(block + ".attention", x, past, kind);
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

  Row experts(const std::string& block, const Row& x) const {
    const auto [count, used, size, renormalizes] = shape.experts;
    Row chances = softmax(linear(block + ".router", x));
    Row y(x.size());
    double total = 0;
    for (Index choice = 0; choice < used; ++choice) {
      const Index expert = std::ranges::max_element(chances) - chances.begin();
      const Row both = linear(block + ".experts.gate_up", x, expert, count);
      Row hidden = part_of(both, size, size);
      for (Index i = 0; i < size; ++i) hidden[i] *= activation(both[i]);
      y = mixed(1, y, chances[expert], linear(block + ".experts.down", hidden, expert, count));
      total += std::exchange(chances[expert], -1);
    }
    return scaled(renormalizes ? 1 / total : 1, y);
  }

  Row with_per_layer_input(const std::string& block, Index layer, const Row& x, Index token,
                           const Row& embedded) const {
    const Index p = shape.per_layer_dim;
    const Row projected = part_of(linear("per_layer_model_projection", embedded), layer * p, p);
    const Row input = mixed(
        1 / std::sqrt(2), norm("per_layer_norm", scaled(1 / std::sqrt(shape.d_model), projected)),
        std::sqrt(p) / std::sqrt(2),
        part_of(weights.at("per_layer_embedding.weight"), (token * shape.layers + layer) * p, p));
    Row gate = linear(block + ".per_layer.gate", x);
    for (double& value : gate) value = activation(value);
    const Row branch =
        norm(block + ".per_layer.out_norm", linear(block + ".per_layer.out", product(gate, input)));
    return scaled(weights.at(block + ".output_scale")[0], mixed(1, x, 1, branch));
  }
};

}  // namespace

double reference_loss(const Architecture& shape, double adapter_scale,
                      const ReferenceWeights& weights, const std::vector<std::int32_t>& tokens,
                      const std::vector<std::int32_t>& targets) {
  const Reference model{shape, adapter_scale, weights};
  std::vector<Past> past(shape.layers);
  double loss = 0;
  for (Index t = 0; t < std::ssize(tokens); ++t) {
    Row x = part_of(weights.at("embedding.weight"), tokens[t] * shape.d_model, shape.d_model);
    x = mixed(shape.embedding_scale, x, 0, x);
    if (shape.learned_positions > 0) {
      x = mixed(1, x, 1, part_of(weights.at("positions.weight"), t * shape.d_model, shape.d_model));
    }
    const Row embedded = x;
    for (Index layer = 0; layer < shape.layers; ++layer) {
      const LayerKind kind = shape.kind_of(layer);
      const std::string block = std::string("blocks.").append(std::to_string(layer));
      const auto add = [&](const char* norm, const Row& branch) {
        x = mixed(shape.residual_keep, x, shape.residual_mix,
                  shape.output_norms ? model.norm(block + norm, branch) : branch);
      };
      add(".attention_out_norm",
          model.mixer(block, model.norm(block + ".attention_norm", x),
                      past[kind.kv_source < 0 ? layer : kind.kv_source], kind));
      const Row normed = model.norm(block + ".mlp_norm", x);
      add(".mlp_out_norm",
          kind.has_experts ? model.experts(block, normed) : model.mlp(block + ".mlp", normed));
      if (shape.per_layer_dim > 0)
        x = model.with_per_layer_input(block, layer, x, tokens[t], embedded);
    }
    if (shape.final_norm) x = model.norm("final_norm", x);
    if (targets[t] >= 0) {
      Row logits = scaled(shape.logit_scale, model.linear("head", x));
      for (double& logit : logits)
        logit = shape.logit_cap > 0 ? shape.logit_cap * std::tanh(logit / shape.logit_cap) : logit;
      loss -= std::log(softmax(logits)[targets[t]]);
    }
  }
  return loss;
}

}  // namespace loramuon
