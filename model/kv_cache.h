#pragma once

#include <vector>

#include "kernels/arena.h"
#include "kernels/device.h"

namespace loramuon {

// What one layer remembers in generation. Each kind of layer has only some of these.
struct LayerCache {
  Tensor keys, values;               // [rows, kv_dim]: a row for each token
  Tensor conv_states, delta_states;  // [slots, ., .]: a state for each sequence
};

struct CacheSize {
  Index rows = 0, slots = 0;
  DType dtype = DType::f32;  // of keys and values
};

// What generation remembers of the tokens that have passed through the model. Whoever generates
// decides which rows and which slot belong to which sequence: see Continuation.
class KvCache {
 public:
  KvCache(std::vector<LayerCache> layers, Index rows) : layers_(std::move(layers)), rows_(rows) {}

  Index rows() const { return rows_; }
  const LayerCache& of(Index layer) const { return layers_[layer]; }
  // A state cannot be cut back to an earlier token, as rows can.
  bool has_states() const {
    return std::ranges::any_of(
        layers_, [](const LayerCache& layer) { return layer.conv_states.address != 0; });
  }

  // In every layer. The two runs of rows must not overlap.
  void copy_rows(Device& device, Index to, Index from, Index count) const {
    for_each(&LayerCache::keys, &LayerCache::values, [&](const Tensor& all) {
      device.copy(all.slice_rows(to, count), all.slice_rows(from, count));
    });
  }
  void copy_state(Device& device, Index to, Index from) const {
    for_each(&LayerCache::conv_states, &LayerCache::delta_states,
             [&](const Tensor& all) { device.copy(all.matrix(to), all.matrix(from)); });
  }
  void clear_state(Device& device, Index slot) const {
    for_each(&LayerCache::conv_states, &LayerCache::delta_states,
             [&](const Tensor& all) { device.zero(all.matrix(slot)); });
  }

 private:
  void for_each(Tensor LayerCache::*first, Tensor LayerCache::*second,
                Callback<const Tensor&> take) const {
    for (const LayerCache& layer : layers_) {
      for (const Tensor& tensor : {layer.*first, layer.*second}) {
        if (tensor) take(tensor);
      }
    }
  }

  std::vector<LayerCache> layers_;
  Index rows_;
};

}  // namespace loramuon
