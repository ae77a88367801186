// A config.json, read with checks that name it.
#pragma once

#include "data/io/json.h"
#include "model/architecture.h"

namespace loramuon {

class ModelSettings {
 public:
  ModelSettings(const Json& json, std::string name) : json_(json), name_(std::move(name)) {}

  const Json& operator[](const char* key) const { return member(json_, key); }
  bool has(const char* key) const { return json_.contains(key); }
  template <class T>
  T get(const char* key, T otherwise) const {
    return member(json_, key).is_null() ? otherwise : json_.at(key).get<T>();
  }
  Index size(const char* key, Index otherwise = 0, Index largest = Index{1} << 24) const;
  // A missing key gives `otherwise`, and null gives 0.
  Index window(Index otherwise) const {
    return has("sliding_window") && (*this)["sliding_window"].is_null()
               ? 0
               : size("sliding_window", otherwise);
  }
  Nonlinearity nonlinearity(const char* key, const std::string& otherwise) const;
  void require(const char* key, const Json& supported) const;

  // The base, the part that turns and the scaling. `section` is rope_parameters or rope_scaling.
  // Only a family with a `usual_part` may turn less than a whole head.
  void read_rope(Architecture& shape, const Json& section, double usual_base,
                 std::optional<double> usual_part = {}) const;
  const Json& rope_section() const {
    return (*this)[(*this)["rope_scaling"].is_null() ? "rope_parameters" : "rope_scaling"];
  }
  // Gives `window` to the layers that layer_types names, or with no such list to those that
  // `slides`.
  void read_windows(Architecture& shape, Index window,
                    const std::function<bool(Index)>& slides) const;
  // Gives `mixer` to the layers that layer_types calls `name`, or with no such list to those that
  // do not `attend`.
  void read_mixers(Architecture& shape, MixerKind mixer, const char* name,
                   const std::function<bool(Index)>& attends) const;

  [[noreturn]] void refuse(const std::string& what) const {
    throw DataError("{}: {} is not supported", name_, what);
  }

 private:
  const Json& json_;
  std::string name_;
};

}  // namespace loramuon
