#include "data/io/files.h"

#include <fcntl.h>
#include <pwd.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <unistd.h>
#include <xxhash.h>

#include <cstring>
#include <fstream>
#include <system_error>

namespace loramuon {
namespace {

constexpr Index kCopyBlock = Index{1} << 20;

Path partial_name(const Path& target) { return Path(target) += ".partial"; }

int flags_of(File::Mode mode) {
  if (mode == File::Mode::read) return O_RDONLY;
  if (mode == File::Mode::scratch) return O_RDWR | O_TMPFILE;
  return O_WRONLY | O_CREAT | (mode == File::Mode::append ? O_APPEND : O_TRUNC);
}

}  // namespace

std::string expand_home(const std::string& path) {
  if (!path.starts_with('~')) return path;
  const std::size_t end = std::min(path.find('/'), path.size());
  const passwd* user = end == 1 ? getpwuid(getuid()) : getpwnam(path.substr(1, end - 1).c_str());
  std::string home = user != nullptr ? user->pw_dir : "";
  if (end == 1) home = environment("HOME", home);
  return home.empty() ? path : home + path.substr(end);
}

std::string environment(const char* name, const std::string& otherwise) {
  const char* value = std::getenv(name);
  return value != nullptr && *value != '\0' ? value : otherwise;
}

Path user_cache() { return expand_home(environment("XDG_CACHE_HOME", "~/.cache")); }

std::unique_ptr<std::istream> open_input(const Path& path) {
  std::error_code ignored;
  if (is_directory(path, ignored)) {
    throw DataError("{} is a folder: name a file in it", path.string());
  }
  if (is_other(path, ignored)) {
    throw DataError("{} is a pipe or a device: save its contents to a file", path.string());
  }
  auto in = std::make_unique<std::ifstream>(path, std::ios::binary);
  if (!*in) throw DataError("cannot read {}: {}", path.string(), std::strerror(errno));
  constexpr std::string_view kPointer = "version https://git-lfs.";
  if (read_bytes(*in, std::ssize(kPointer)) == kPointer) {
    throw DataError(
        "{} is a Git LFS pointer, not the file itself: run `git lfs pull` in its folder",
        path.string());
  }
  in->seekg(0);
  return in;
}

Index stream_size(std::istream& in) {
  const auto position = in.tellg();
  const Index size = in.seekg(0, std::ios::end).tellg();
  in.seekg(position);
  return size;
}

std::string read_bytes(std::istream& in, Index count) {
  std::string bytes(count, '\0');
  in.read(bytes.data(), count);
  if (in.bad()) throw std::system_error(errno, std::generic_category(), "cannot read a file");
  bytes.resize(in.gcount());
  in.clear();
  return bytes;
}

std::string read_file(const Path& path, Index most_bytes) {
  const auto in = open_input(path);
  const Index size = stream_size(*in);
  if (size > most_bytes) {
    throw DataError("{} has {} bytes; the limit for such a file is {}", path.string(), size,
                    most_bytes);
  }
  return read_bytes(*in, size);
}

File::File(Path path, Mode mode)
    : path_(std::move(path)), descriptor_(open(path_.c_str(), flags_of(mode) | O_CLOEXEC, 0666)) {
  if (descriptor_ < 0) fail("open");
}

File::~File() { close(descriptor_); }

void File::fail(const char* action) const {
  throw std::system_error(errno, std::generic_category(),
                          fmt::format("cannot {} {}", action, path_.string()));
}

void File::write(std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t written = ::write(descriptor_, bytes.data(), bytes.size());
    if (written < 0 && errno != EINTR) fail("write");
    if (written > 0) bytes.remove_prefix(written);
  }
}

void File::write_at(Index offset, std::string_view bytes) {
  if (pwrite(descriptor_, bytes.data(), bytes.size(), offset) != std::ssize(bytes)) fail("write");
}

void File::read_at(Index offset, std::span<char> bytes) const {
  if (pread(descriptor_, bytes.data(), bytes.size(), offset) != std::ssize(bytes)) fail("read");
}

void File::sync() {
  if (fsync(descriptor_) != 0 && errno != EINVAL) fail("write");  // EINVAL: nothing there to sync
}

bool File::try_lock() {
  // Where the file system has no locks, go on without one.
  return flock(descriptor_, LOCK_EX | LOCK_NB) == 0 || errno != EWOULDBLOCK;
}

void File::wait_for_lock() { flock(descriptor_, LOCK_EX); }

std::shared_ptr<const char> File::map(Index bytes) {
  void* start = mmap(nullptr, bytes, PROT_READ, MAP_SHARED, descriptor_, 0);
  if (start == MAP_FAILED) fail("map");
  return {static_cast<const char*>(start), [start, bytes](const char*) { munmap(start, bytes); }};
}

AtomicFile::AtomicFile(const Path& target)
    : File(partial_name(target), Mode::replace),
      target_(target),
      cleanup_([partial = partial_name(target)] { unlink(partial.c_str()); }) {}

AtomicFile::~AtomicFile() {
  std::error_code ignored;
  if (!target_.empty()) remove(partial_name(target_), ignored);
}

void AtomicFile::commit(const Path& backup) {
  sync();
  if (!backup.empty() && exists(target_)) rename(target_, backup);
  rename(partial_name(target_), target_);
  File(absolute(std::exchange(target_, {})).parent_path(), Mode::read).sync();
}

void write_file(const Path& path, std::string_view contents) {
  AtomicFile file(path);
  file.write(contents);
  file.commit();
}

void copy_whole_file(const Path& source, const Path& target) {
  const auto in = open_input(source);
  AtomicFile file(target);
  for (std::string block; !(block = read_bytes(*in, kCopyBlock)).empty();) file.write(block);
  file.commit();
}

Checksum::Checksum() : state_(XXH3_createState(), XXH3_freeState) {
  XXH3_64bits_reset(static_cast<XXH3_state_t*>(state_.get()));
}

void Checksum::add(std::string_view bytes) {
  XXH3_64bits_update(static_cast<XXH3_state_t*>(state_.get()), bytes.data(), bytes.size());
}

void Checksum::add_rest_of(std::istream& in) {
  for (std::string block; !(block = read_bytes(in, kCopyBlock)).empty();) add(block);
}

std::string Checksum::hex() const {
  return fmt::format("{:016x}", XXH3_64bits_digest(static_cast<XXH3_state_t*>(state_.get())));
}

}  // namespace loramuon
