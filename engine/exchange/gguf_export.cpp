#include "engine/exchange/gguf_export.h"

#include <cmath>

#include "data/io/log.h"
#include "engine/exchange/families.h"
#include "engine/exchange/gguf_tokenizer.h"
#include "model/model.h"
#include "model/pretrained.h"
#include "numbers/encoding.h"

namespace loramuon {
namespace {

class GgufDescription {
 public:
  GgufDescription(const TrainedModel& model, DType type)
      : model_(model),
        shape_(model.merged_architecture()),
        family_(gguf_family(model.base.settings())),
        type_(type) {}

  Json general_keys(const char* kind) const {
    return {
        {"general.architecture", family_.name}, {"general.type", kind}, {"general.name", name()}};
  }

  Json model_keys() const {
    const Nonlinearity fixed =
        is("gpt2") || is("gemma3") ? Nonlinearity::gelu_tanh : Nonlinearity::silu;
    if (shape_.nonlinearity != fixed) refuse("activation function");
    if ((is("qwen2") || is("phi3")) && shape_.query_dim() != shape_.d_model) refuse("head_dim");
    Json own = {
        {"context_length", model_.context},
        {"embedding_length", shape_.d_model},
        {"block_count", shape_.layers},
        {"feed_forward_length", shape_.ffn_dim},
        {"vocab_size", shape_.vocabulary},
        {"attention.head_count", shape_.heads},
        {"attention.head_count_kv", shape_.kv_heads},
        {"attention.key_length", shape_.head_size},
        {"attention.value_length", shape_.head_size},
        {shape_.centered_norm ? "attention.layer_norm_epsilon" : "attention.layer_norm_rms_epsilon",
         shape_.norm_epsilon}};
    if (shape_.learned_positions == 0) add_rope(own);
    add_windows(own);
    const std::map<DType, int> file_types = {
        {DType::f32, 0}, {DType::f16, 1}, {DType::q4_0, 2}, {DType::q8_0, 7}, {DType::bf16, 32}};
    Json keys = general_keys("model");
    keys.update({{"general.file_type", file_types.at(type_)}, {"general.quantization_version", 2}});
    for (const auto& [key, value] : own.items())
      keys[fmt::format("{}.{}", family_.name, key)] = value;
    return keys;
  }

  std::vector<GgufTensor> rope_tensors() const {
    const RopeScaling& rope = shape_.rope_scaling;
    const auto tensor = [](const char* name, const std::vector<double>& divisors) {
      return GgufTensor{{name, {std::ssize(divisors)}, [=] {
                           return std::vector<float>(divisors.begin(), divisors.end());
                         }}};
    };
    if (rope.kind == "llama3") return {tensor("rope_freqs.weight", rope.divisors)};
    if (rope.kind != "longrope") return {};
    // llama.cpp chooses by the size of its cache, so both are those that the run used.
    return {tensor("rope_factors_short.weight", rope.divisors),
            tensor("rope_factors_long.weight", rope.divisors)};
  }

  // `values` has a row for each output of the engine's tensor `ours`.
  GgufTensor tensor(const std::string& ours, const std::string& suffix, const Shape& shape,
                    std::function<std::vector<float>()> values) const {
    const bool is_matrix = shape.size() == 2 && ours != "positions.weight";
    DType type = is_matrix ? type_ : DType::f32;
    if (type == DType::q4_0 && is_head(shape_, ours)) type = DType::q8_0;
    if (shape.back() % block_length(type) != 0) type = DType::f16;
    if (family_.interleaves && suffix != ".lora_a" && is_rotated(ours))
      values = [this, values, rows = shape.front()] { return interleaved(values(), rows); };
    if (ours.ends_with("query_norm.weight") && shape_.score_scale > 0)
      values = [this, values] { return with_score_scale(values()); };
    return {{gguf_name(ours) + suffix, shape, values}, type};
  }

 private:
  bool is(std::string_view name) const { return family_.name == name; }
  [[noreturn]] void refuse(const char* what) const {
    throw InputError(
        "llama.cpp's {} architecture cannot have this model's {}: export with --format merged",
        family_.name, what);
  }

  // By a name with "phi3", llama.cpp knows that special tokens swallow the white space after them,
  // and then it needs the tokens of Phi-3's own vocabulary.
  std::string name() const {
    if (!is("phi3")) return (Path(model_.base_name) / "").parent_path().filename();
    const Json file = model_.tokenizer.file.empty() ? Json() : read_json(model_.tokenizer.file);
    const Json& added = member(file, "added_tokens");
    const bool swallows = std::any_of(added.begin(), added.end(), [](const Json& token) {
      return member(token, "rstrip") == true;
    });
    return swallows && member(member(file, "model"), "vocab").contains("</s>") ? "Phi3" : "Phi";
  }

  void add_rope(Json& own) const {
    const RopeScaling& rope = shape_.rope_scaling;
    own.update(
        {{"rope.dimension_count", shape_.rotary_dim()}, {"rope.freq_base", shape_.rope_base}});
    if (shape_.local_rope_base > 0) own["rope.freq_base_swa"] = shape_.local_rope_base;
    for (Index layer = 0; layer < shape_.layers; ++layer) {
      if (shape_.kind_of(layer).rotates != (!is("smollm3") || (layer + 1) % 4 != 0))
        refuse("layers without RoPE");
    }
    if ((rope.kind == "llama3" && !is("llama")) || (rope.kind == "longrope" && !is("phi3")))
      refuse("RoPE scaling");
    if (rope.kind == "linear" || rope.kind == "yarn")
      own.update({{"rope.scaling.type", rope.kind}, {"rope.scaling.factor", rope.factor}});
    if (rope.kind == "yarn" || rope.kind == "longrope") {
      const double its_own_gain = rope.kind == "yarn" ? 1 + 0.1 * std::log(rope.factor) : 1;
      own.update({{"rope.scaling.original_context_length", rope.original_length},
                  {"rope.scaling.attn_factor", rope.gain / its_own_gain}});
    }
  }

  // Of these architectures only Gemma's has windows, in all layers but each `period`-th.
  void add_windows(Json& own) const {
    Index window = 0;
    for (const LayerKind& kind : shape_.layer_kinds) window = std::max(window, kind.window);
    if (is("phi3")) own["attention.sliding_window"] = 0;
    if (window == 0) return;
    if (!is("gemma3")) {
      if (window < model_.context)
        log_warning(
            "llama.cpp has no sliding window for this family, so the file's context is the "
            "window's {} tokens",
            window);
      own["context_length"] = std::min(window, model_.context);
      return;
    }
    const Index period = std::ranges::find(shape_.layer_kinds, 0, &LayerKind::window) -
                         shape_.layer_kinds.begin() + 1;
    for (Index layer = 0; layer < shape_.layers; ++layer) {
      if ((shape_.kind_of(layer).window == 0) != ((layer + 1) % period == 0)) refuse("layer_types");
    }
    own.update(
        {{"attention.sliding_window", window}, {"attention.sliding_window_pattern", period}});
  }

  std::vector<float> interleaved(const std::vector<float>& values, Index rows) const {
    const Index cols = std::ssize(values) / rows;
    std::vector<float> result(values.size());
    for (Index row = 0; row < rows; ++row) {
      std::copy_n(&values[row * cols], cols,
                  &result[interleaved_row(row, shape_.head_size) * cols]);
    }
    return result;
  }

  // The queries' gain makes up any difference from the scale that llama.cpp assumes.
  std::vector<float> with_score_scale(std::vector<float> gain) const {
    const double ratio =
        shape_.score_scale * std::sqrt(gguf_gemma_score_size(
                                 shape_.layers, shape_.d_model / shape_.heads, shape_.head_size));
    for (float& value : gain) value *= static_cast<float>(ratio);
    return gain;
  }

  const TrainedModel& model_;
  Architecture shape_;
  GgufFamily family_;
  DType type_;
};

// A weight that lies on a grid already is pulled back to it by a grid as fine, or sits on the ties
// of a coarser one, where the least change moves it a whole step.
void check_second_rounding(const TrainedModel& model, const Parameter& weight, DType type) {
  if (model.weights == nullptr || model.adapters.rank == 0 || weight.role != Role::matrix) return;
  const DType stored = model.base.weights().find(weight).dtype;
  constexpr const char* kCure = "use a wider --dtype, or --format gguf-lora";
  if (type == DType::q4_0 && is_quantized(stored) && stored != DType::q8_0)
    throw InputError("the base is in {}, and rounding it again to q4_0 would ruin the adapter: {}",
                     name_of(stored), kCure);
  if (type == DType::q8_0 && stored == type)
    warn_once("the base is in q8_0, and rounding it again loses a part of the adapter: {}", kCure);
}

void write_new_gguf(const Path& file, const Json& keys, const std::vector<GgufTensor>& tensors) {
  if (exists(file))
    throw InputError("{} already exists: give --out the name of a new file, such as model.gguf",
                     file.string());
  create_directories(absolute(file).parent_path());
  write_gguf(file, keys, tensors);
}

}  // namespace

void export_gguf(const TrainedModel& model, const Path& file, DType type) {
  const GgufDescription description(model, type);
  Json keys = description.model_keys();
  keys.update(gguf_sampling_keys(model.base.sampling(), model.context));
  keys.update(gguf_tokenizer_keys(model.tokenizer, model.architecture.vocabulary));
  const Model whole(model.merged_architecture());
  std::vector<GgufTensor> tensors = description.rope_tensors();
  for (const Parameter& weight : whole.parameters().all()) {
    check_second_rounding(model, weight, type);
    tensors.push_back(description.tensor(weight.name, "", stored_shape(weight),
                                         [&] { return model.merged(weight); }));
  }
  write_new_gguf(file, keys, tensors);
}

void export_gguf_adapter(const TrainedModel& model, const Path& file, DType type) {
  const SafetensorsFile& trained = model.lone_adapter("gguf");
  if (model.merged_architecture().tied_head != model.architecture.tied_head) {
    throw InputError(
        "llama.cpp would add an adapter on a tied lm_head to the embedding too: use --format gguf");
  }
  const GgufDescription description(model, type);
  Json keys = description.general_keys("adapter");
  keys.update({{"adapter.type", "lora"}, {"adapter.lora.alpha", model.alpha}});
  std::vector<GgufTensor> tensors;
  for (const auto& [name, entry] : trained.entries()) {
    if (name.starts_with("optimizer/")) continue;  // the weights may come from a checkpoint
    const std::string weight = name.substr(0, name.rfind('.')) + ".weight";
    const Shape shape = {entry.shape.at(0), entry.shape.at(1)};
    const auto values = [&trained, factor = name, shape] {
      return trained.read_finite(factor, shape);
    };
    // Its lora_b is our A, and its lora_a our B transposed.
    tensors.push_back(name.ends_with("_a")
                          ? description.tensor(weight, ".lora_b", shape, values)
                          : description.tensor(weight, ".lora_a", {shape[1], shape[0]}, [=] {
                              return transposed(values(), shape[0], shape[1]);
                            }));
  }
  write_new_gguf(file, keys, tensors);
}

}  // namespace loramuon
