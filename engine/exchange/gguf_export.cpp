#include "engine/exchange/gguf_export.h"

#include <cmath>

#include "data/io/log.h"
#include "engine/exchange/gguf_model_keys.h"
#include "engine/exchange/gguf_tokenizer.h"
#include "engine/exchange/tensor_layout.h"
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
    const std::map<DType, int> file_types = {
        {DType::f32, 0}, {DType::f16, 1}, {DType::q4_0, 2}, {DType::q8_0, 7}, {DType::bf16, 32}};
    Json keys = general_keys("model");
    keys.update({{"general.file_type", file_types.at(type_)}, {"general.quantization_version", 2}});
    keys.update(gguf_model_keys(shape_, family_, model_.context));
    return keys;
  }

  std::vector<GgufTensor> rope_tensors() const {
    const RopeScaling& rope = shape_.rope_scaling;
    const std::vector<float> divisors(rope.divisors.begin(), rope.divisors.end());
    const auto tensor = [&](const char* name) {
      return GgufTensor{name, {std::ssize(divisors)}, [=](const Sink& take) { take(divisors); }};
    };
    if (rope.kind == "llama3" || rope.kind == "proportional") return {tensor("rope_freqs.weight")};
    if (rope.kind != "longrope") return {};
    // llama.cpp chooses by the size of its cache, so both are those that the run used.
    return {tensor("rope_factors_short.weight"), tensor("rope_factors_long.weight")};
  }

  void add_merged(std::vector<GgufTensor>& tensors, const Parameter& weight) const {
    for (const StoredPart& part : gguf_parts(shape_, family_, weight)) {
      tensors.push_back(
          tensor(weight, part.name, part.shape, [this, &weight, part](const Sink& take) {
            if (is_per_layer_table(weight.name)) {  // too large to hold as floats
              return model_.base.weights().read(weight, [&](const WeightChunk& chunk) {
                take(decode(chunk.dtype, chunk.bytes));
              });
            }
            take(with_score_scale(
                weight, gathered(model_.merged(weight), weight.cols, part.rows, part.cols)));
          }));
    }
  }

  // Its lora_b is our A, and its lora_a our B transposed.
  void add_adapter(std::vector<GgufTensor>& tensors, const Parameter& weight) const {
    const Index rank = model_.adapters.rank;
    for (const StoredPart& part : gguf_parts(shape_, family_, weight)) {
      Shape of_a = part.shape;
      Shape of_b = part.shape;
      of_a.back() = of_b[of_b.size() - 2] = rank;
      tensors.push_back(tensor(weight, part.name + ".lora_b", of_a,
                               [this, &weight, part, rank](const Sink& take) {
                                 take(gathered(model_.factor_a(weight), rank, part.rows, {}));
                               }));
      tensors.push_back(
          tensor(weight, part.name + ".lora_a", of_b, [this, &weight, part](const Sink& take) {
            take(gathered(model_.factor_b_transposed(weight), weight.cols, {}, part.cols));
          }));
    }
  }

 private:
  using Sink = GgufTensor::Sink;
  bool is(std::string_view name) const { return family_.name == name; }

  GgufTensor tensor(const Parameter& weight, const std::string& name, const Shape& shape,
                    const std::function<void(const Sink&)>& values) const {
    const bool is_rounded = shape.size() >= 2 && weight.name != "positions.weight" &&
                            (!weight.is_fixed || is_per_layer_table(weight.name));
    DType type = is_rounded ? type_ : DType::f32;
    if (type == DType::q4_0 && is_head(shape_, weight.name)) type = DType::q8_0;
    if (shape.back() % block_length(type) != 0) type = DType::f16;
    return {name, shape, values, type};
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

  // The queries' gain makes up any difference from the scale that llama.cpp assumes for Gemma 3.
  std::vector<float> with_score_scale(const Parameter& weight, std::vector<float> gain) const {
    if (!is("gemma3") || !weight.name.ends_with("query_norm.weight")) return gain;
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
    description.add_merged(tensors, weight);
  }
  write_new_gguf(file, keys, tensors);
}

void export_gguf_adapter(const TrainedModel& model, const Path& file, DType type) {
  const SafetensorsFile& trained = model.lone_adapter("gguf");
  if (model.merged_architecture().tied_head != model.architecture.tied_head) {
    throw InputError(
        "llama.cpp would add an adapter on a tied lm_head to the embedding too: use --format gguf");
  }
  if (trained.entries().contains("per_layer_model_projection.factor_a"))
    throw InputError(
        "llama.cpp ignores an adapter on per_layer_model_projection: use --format gguf");
  const GgufDescription description(model, type);
  Json keys = description.general_keys("adapter");
  keys.update({{"adapter.type", "lora"}, {"adapter.lora.alpha", model.alpha}});
  std::vector<GgufTensor> tensors;
  const Model whole(model.architecture);
  for (const Parameter& weight : whole.parameters().all()) {
    if (model.adapts(weight)) description.add_adapter(tensors, weight);
  }
  write_new_gguf(file, keys, tensors);
}

}  // namespace loramuon
