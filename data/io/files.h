#pragma once

#include <filesystem>
#include <istream>
#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "data/io/cleanup.h"
#include "data/io/error.h"

namespace loramuon {

using Path = std::filesystem::path;

// Replaces a leading ~ or ~user, as a shell does.
std::string expand_home(const std::string& path);
// An environment variable that is set and not empty.
std::string environment(const char* name, const std::string& otherwise = "");
Path user_cache();

// Refuses what is missing, unreadable, a folder or a Git LFS pointer.
std::unique_ptr<std::istream> open_input(const Path& path);
Index stream_size(std::istream& in);
// Up to `count` bytes from the current position.
std::string read_bytes(std::istream& in, Index count);
std::string read_file(const Path& path, Index most_bytes);

template <class T>
std::string_view bytes_of(std::span<const T> values) {
  return {reinterpret_cast<const char*>(values.data()), values.size_bytes()};
}

// An open file whose every failure, a full disk too, throws std::system_error with its path.
class File {
 public:
  // A scratch file has no name: the path is its folder.
  enum class Mode : std::uint8_t { read, replace, append, scratch };

  File(Path path, Mode mode);
  File(const File&) = delete;
  File& operator=(const File&) = delete;
  ~File();

  void write(std::string_view bytes);
  void write_at(Index offset, std::string_view bytes);
  void read_at(Index offset, std::span<char> bytes) const;
  void sync();
  // False if another process holds the lock. It ends with the file, or with the process.
  bool try_lock();
  void wait_for_lock();
  // The whole file, for as long as the pointer lives.
  std::shared_ptr<const char> map(Index bytes);

 private:
  [[noreturn]] void fail(const char* action) const;

  Path path_;
  int descriptor_;
};

// Written beside its target and renamed over it when whole, so that no reader sees a part.
class AtomicFile : public File {
 public:
  explicit AtomicFile(const Path& target);
  ~AtomicFile();

  // A file that is already at the target moves to `backup`, if that is given.
  void commit(const Path& backup = {});

 private:
  Path target_;
  SignalCleanup cleanup_;
};

void write_file(const Path& path, std::string_view contents);
void copy_whole_file(const Path& source, const Path& target);

// XXH3, to tell files and corpora apart and to find damage.
class Checksum {
 public:
  static constexpr Index kDigits = 16;

  Checksum();
  void add(std::string_view bytes);
  void add_rest_of(std::istream& in);
  std::string hex() const;

 private:
  std::shared_ptr<void> state_;
};

}  // namespace loramuon
