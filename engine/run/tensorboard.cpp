#include "engine/run/tensorboard.h"

#include <chrono>

namespace loramuon {
namespace {

template <class T>
std::string fixed(T value) {
  return std::string(bytes_of(std::span<const T>(&value, 1)));
}

std::string varint(std::uint64_t value) {
  std::string bytes;
  for (; value >= 0x80; value >>= 7U) bytes += static_cast<char>(value | 0x80U);
  return bytes + static_cast<char>(value);
}

// Each of these is a protobuf tag: the field's number times 8, plus its wire type.
constexpr char kWallTime = 0x09, kStep = 0x10, kFileVersion = 0x1a, kSummary = 0x2a;
constexpr char kValue = 0x0a, kTag = 0x0a, kSimpleValue = 0x15;

std::string nested(char tag, const std::string& bytes) {
  return tag + varint(bytes.size()) + bytes;
}

// CRC-32C, masked as TFRecord asks.
std::string masked_crc(const std::string& bytes) {
  std::uint32_t crc = ~0U;
  for (const char byte : bytes) {
    crc ^= static_cast<unsigned char>(byte);
    for (int bit = 0; bit < 8; ++bit) crc = (crc >> 1U) ^ ((crc & 1U) * 0x82f63b78U);
  }
  crc = ~crc;
  return fixed<std::uint32_t>(((crc >> 15U) | (crc << 17U)) + 0xa282ead8U);
}

std::string record(const std::string& fields) {
  const std::chrono::duration<double> now = std::chrono::system_clock::now().time_since_epoch();
  const std::string event = kWallTime + fixed(now.count()) + fields;
  const std::string length = fixed<std::uint64_t>(event.size());
  return length + masked_crc(length) + event + masked_crc(event);
}

}  // namespace

std::string tensorboard_header() { return record(nested(kFileVersion, "brain.Event:2")); }

std::string tensorboard_event(const Json& line) {
  std::string summary;
  for (const auto& [name, value] : line.items()) {
    if (name != "step" && value.is_number()) {
      summary += nested(kValue, nested(kTag, name) + kSimpleValue + fixed(value.get<float>()));
    }
  }
  return record(kStep + varint(line.at("step").get<std::uint64_t>()) + nested(kSummary, summary));
}

}  // namespace loramuon
