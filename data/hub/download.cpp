#include "data/hub/download.h"

#include <openssl/evp.h>
#include <array>

#include "data/io/log.h"

namespace loramuon {
namespace {

constexpr const char* kCorpusUrl =
    "https://raw.githubusercontent.com/karpathy/char-rnn/master/data/tinyshakespeare/input.txt";
constexpr const char* kCorpusSha256 =
    "86c4e6aa9db7c042ec79f339dcb96d42b0075e16b8fc2e86bf0ca57e2dc565ed";
constexpr std::size_t kSha256Digits = 64;

std::string sha256_of(const Path& path) {
  const std::unique_ptr<EVP_MD_CTX, void (*)(EVP_MD_CTX*)> state(EVP_MD_CTX_new(), EVP_MD_CTX_free);
  EVP_DigestInit_ex(state.get(), EVP_sha256(), nullptr);
  const auto in = open_input(path);
  for (std::string block; !(block = read_bytes(*in, Index{1} << 20)).empty();) {
    EVP_DigestUpdate(state.get(), block.data(), block.size());
  }
  std::array<unsigned char, kSha256Digits / 2> digest{};
  EVP_DigestFinal_ex(state.get(), digest.data(), nullptr);
  std::string hex;
  for (const unsigned char byte : digest) hex += fmt::format("{:02x}", byte);
  return hex;
}

HttpResponse complete_file(HttpRequest request, const Path& partial) {
  File file(partial, File::Mode::append);
  Index size = request.first_byte = static_cast<Index>(file_size(partial));
  return http_request(request, [&](Index offset, std::string_view bytes) {
    if (offset != size) resize_file(partial, offset);  // the server began again
    file.write(bytes);
    size = offset + std::ssize(bytes);
  });
}

}  // namespace

std::string announced_sha256(const HttpResponse& response) {
  // Behind a redirect, a plain ETag is the other server's own affair.
  std::string tag = response.header("x-linked-etag");
  if (tag.empty() && response.header("location").empty()) tag = response.header("etag");
  return tag.size() == kSha256Digits ? tag : "";
}

HttpResponse download_file(const HttpRequest& request, const Path& target, std::string sha256) {
  create_directories(target.parent_path());
  File folder(target.parent_path(), File::Mode::read);
  folder.wait_for_lock();
  if (exists(target)) return {};
  const Path partial = Path(target) += ".incomplete";
  // What an earlier try left may be what is wrong, so a fault gets one more try from the start.
  for (bool again = true;; again = false) {
    HttpResponse response = complete_file(request, partial);
    const auto size = static_cast<Index>(file_size(partial));
    if (!response.ok() && response.status != 416) {
      if (size == 0) remove(partial);
      return response;
    }
    if (sha256.empty()) sha256 = announced_sha256(response);
    const Index linked = std::strtoll(response.header("x-linked-size").c_str(), nullptr, 10);
    const Index expected = linked > 0 ? linked : response.file_bytes;
    const bool whole = response.ok() && (expected < 0 || size == expected);
    if (whole && (sha256.empty() || sha256_of(partial) == sha256)) {
      File(partial, File::Mode::read).sync();
      rename(partial, target);
      return response;
    }
    remove(partial);
    if (!again)
      throw DataError("{} arrived with the wrong {}: try again", request.url,
                      whole ? "SHA-256" : "size");
  }
}

Path tinyshakespeare_path() {
  const std::string name = "tinyshakespeare.txt";
  const Path folder = expand_home(environment("LORAMUON_DATA_DIR"));
  if (!folder.empty() && exists(folder / name)) return folder / name;
  Path cached = user_cache() / "loramuon" / name;
  if (exists(cached)) return cached;
  log_info("downloading TinyShakespeare");
  const std::string url = environment("LORAMUON_CORPUS_URL", kCorpusUrl);
  if (const HttpResponse response = download_file({url}, cached, kCorpusSha256); !response.ok()) {
    throw DataError("cannot download {} ({}): put {} in a folder and set LORAMUON_DATA_DIR to it",
                    url, response.failure, name);
  }
  return cached;
}

}  // namespace loramuon
