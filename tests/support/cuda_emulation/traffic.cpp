// Counts the bytes of device memory that each launch really reads and writes.
#include <unordered_map>

#include "tests/support/cuda_emulation/internal.h"

namespace emulation {
namespace {

enum Touch : std::uint8_t { kRead = 1, kWritten = 2 };
std::unordered_map<const char*, std::uint8_t> touched;  // by this launch
std::int64_t bytes_moved = 0;
bool is_counting = false;

}  // namespace

// Reading back what the launch itself wrote is no traffic.
void note_access(const void* address, std::size_t bytes, bool writes) {
  for (std::size_t i = 0; i < bytes && is_counting; ++i) {
    std::uint8_t& earlier = touched[static_cast<const char*>(address) + i];
    if (writes ? (earlier & kWritten) != 0 : earlier != 0) continue;
    earlier |= writes ? kWritten : kRead;
    ++bytes_moved;
  }
}

void end_launch() {
  if (is_counting) touched = {};
}

// The bytes that launches have moved since the first call.
extern "C" __attribute__((visibility("default"))) std::int64_t loramuon_emulated_traffic() {
  is_counting = true;
  return bytes_moved;
}

}  // namespace emulation
