#include "data/parquet/class_labels.h"

namespace loramuon {

Json class_label_features(std::string_view metadata) {
  const Json described = parse_json(metadata, "its huggingface metadata");
  Json features = Json::object();
  for (const auto& [name, feature] : member(member(described, "info"), "features").items()) {
    if (to_text(feature).find(R"("ClassLabel")") != std::string::npos) features[name] = feature;
  }
  return features;
}

Value with_label_names(const Value& value, const Json& feature) {
  // A list is described as [item], or as {"feature": item, "_type": ...}.
  if (feature.is_array() && feature.size() == 1) return with_label_names(value, feature.front());
  if (member(feature, "_type").is_string() && feature.contains("feature"))
    return with_label_names(value, feature.at("feature"));

  const Json& names = member(feature, "names");
  if (value.is(Value::Kind::integer) && member(feature, "_type") == "ClassLabel" &&
      names.is_array()) {
    if (value.integer() < 0) return Value::none();
    if (value.integer() >= std::ssize(names))
      throw ValueError("it has the label {}, and only {} names of labels", value.integer(),
                       names.size());
    const Json& name = names[value.integer()];
    return name.is_string() ? name.get<std::string>() : to_text(name);
  }
  if (feature.empty() || value.items().empty()) return value;
  Value::Items items = value.items();
  for (std::size_t i = 0; i < items.size(); ++i)
    items[i] = with_label_names(
        items[i], value.is_dict() ? member(feature, value.keys()[i].text()) : feature);
  return value.is_dict() ? Value::dict(value.keys(), std::move(items))
                         : Value::list(std::move(items));
}

}  // namespace loramuon
