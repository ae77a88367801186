#include "data/hub/download.h"

#include <curl/curl.h>
#include <openssl/evp.h>
#include <unistd.h>

#include <array>
#include <set>

#include "data/io/json.h"
#include "data/io/log.h"

namespace loramuon {
namespace {

constexpr const char* kCorpusUrl =
    "https://raw.githubusercontent.com/karpathy/char-rnn/master/data/tinyshakespeare/input.txt";
constexpr const char* kCorpusSha256 =
    "86c4e6aa9db7c042ec79f339dcb96d42b0075e16b8fc2e86bf0ca57e2dc565ed";
constexpr const char* kWeights = "model.safetensors";
constexpr const char* kWeightIndex = "model.safetensors.index.json";
constexpr std::size_t kSha256Digits = 64;

std::string environment(const char* name, const std::string& otherwise = "") {
  const char* value = std::getenv(name);
  return value != nullptr && *value != '\0' ? value : otherwise;
}

Path user_cache() { return environment("XDG_CACHE_HOME", environment("HOME", ".") + "/.cache"); }

bool is_made_of(std::string_view text, std::string_view punctuation) {
  return !text.empty() && std::all_of(text.begin(), text.end(), [&](char letter) {
    return std::isalnum(static_cast<unsigned char>(letter)) != 0 ||
           punctuation.find(letter) != std::string_view::npos;
  });
}

// One HTTP request. Its body goes into a file of its own, which `keep` moves into place.
class Download {
 public:
  Download(const std::string& url, const Path& folder, const std::string& token = "",
           bool headers_only = false)
      : url_(url),
        staged_(folder / fmt::format(".download-{}{}", getpid(), headers_only ? "-head" : "")) {
    create_directories(folder);
    file_ = std::make_unique<AtomicFile>(staged_);
    EVP_DigestInit_ex(digest_.get(), EVP_sha256(), nullptr);
    const std::unique_ptr<CURL, void (*)(CURL*)> curl(curl_easy_init(), curl_easy_cleanup);
    const auto set = [&](CURLoption option, auto value) {
      curl_easy_setopt(curl.get(), option, value);
    };
    set(CURLOPT_URL, url.c_str());
    set(CURLOPT_NOBODY, headers_only ? 1L : 0L);
    set(CURLOPT_FOLLOWLOCATION, 1L);
    set(CURLOPT_MAXREDIRS, 8L);
    set(CURLOPT_FAILONERROR, 1L);
    set(CURLOPT_CONNECTTIMEOUT, 5L);
    set(CURLOPT_LOW_SPEED_LIMIT, 1L);
    set(CURLOPT_LOW_SPEED_TIME, 300L);
    set(CURLOPT_WRITEFUNCTION, take_body);
    set(CURLOPT_WRITEDATA, this);
    set(CURLOPT_HEADERFUNCTION, take_header);
    set(CURLOPT_HEADERDATA, this);
    const std::string authorities = environment("CURL_CA_BUNDLE", environment("SSL_CERT_FILE"));
    if (!authorities.empty()) set(CURLOPT_CAINFO, authorities.c_str());
    if (!token.empty()) {  // curl does not pass it on to another host
      set(CURLOPT_HTTPAUTH, CURLAUTH_BEARER);
      set(CURLOPT_XOAUTH2_BEARER, token.c_str());
    }
    result_ = curl_easy_perform(curl.get());
    if (write_failure_) std::rethrow_exception(write_failure_);
    curl_easy_getinfo(curl.get(), CURLINFO_RESPONSE_CODE, &status_);
  }

  bool not_found() const { return status_ == 404; }
  std::string header(const std::string& name) const {
    return headers_.contains(name) ? headers_.at(name) : "";
  }

  void require_success(const std::string& cure) const {
    if (result_ == CURLE_OK) return;
    const std::string reason =
        status_ >= 400 ? fmt::format("HTTP status {}", status_) : curl_easy_strerror(result_);
    throw DataError("cannot download {} ({}): {}", url_, reason, cure);
  }

  void keep(const Path& target, const std::string& sha256) {
    std::array<unsigned char, kSha256Digits / 2> digest{};
    EVP_DigestFinal_ex(digest_.get(), digest.data(), nullptr);
    std::string hex;
    for (const unsigned char byte : digest) hex += fmt::format("{:02x}", byte);
    if (sha256.size() == kSha256Digits && hex != sha256) {
      throw DataError("{} arrived with the wrong SHA-256: try again", url_);
    }
    create_directories(target.parent_path());
    file_->commit();
    rename(staged_, target);
  }

 private:
  static std::size_t take_body(char* bytes, std::size_t /*one*/, std::size_t count, void* self) {
    auto& download = *static_cast<Download*>(self);
    try {
      download.file_->write({bytes, count});
    } catch (...) {
      download.write_failure_ = std::current_exception();
      return 0;
    }
    EVP_DigestUpdate(download.digest_.get(), bytes, count);
    return count;
  }
  static std::size_t take_header(char* bytes, std::size_t /*one*/, std::size_t count, void* self) {
    std::string line(bytes, count);
    std::erase_if(line, [](char letter) { return letter <= ' ' || letter == '"'; });
    for (char& letter : line) letter = static_cast<char>(std::tolower(letter));
    const std::size_t colon = line.find(':');
    if (colon != std::string::npos) {
      static_cast<Download*>(self)->headers_.emplace(line.substr(0, colon), line.substr(colon + 1));
    }
    return count;
  }

  std::string url_;
  Path staged_;
  std::unique_ptr<AtomicFile> file_;
  std::unique_ptr<EVP_MD_CTX, void (*)(EVP_MD_CTX*)> digest_{EVP_MD_CTX_new(), EVP_MD_CTX_free};
  std::map<std::string, std::string> headers_;
  std::exception_ptr write_failure_;
  CURLcode result_ = CURLE_OK;
  long status_ = 0;  // NOLINT(google-runtime-int): curl's type
};

// One model's part of the cache, laid out as huggingface_hub does where it has no links.
class CachedModel {
 public:
  explicit CachedModel(const std::string& id) : id_(id) {
    std::string name = "models--" + id;
    if (const std::size_t slash = name.find('/'); slash != std::string::npos) {
      name.replace(slash, 1, "--");
    }
    root_ = Path(environment("HF_HUB_CACHE", (home() / "hub").string())) / name;
    if (exists(root_ / "refs/main")) commit_ = first_word(root_ / "refs/main");
  }

  Path folder() const { return root_ / "snapshots" / commit_; }
  bool has(const std::string& file) const { return !commit_.empty() && exists(folder() / file); }

  // False if an optional file does not exist.
  bool fetch(const std::string& file, bool optional = false) {
    if (has(file)) return true;
    const std::string offline = environment("HF_HUB_OFFLINE", "0");
    if (offline != "0" && optional) return false;
    if (offline != "0") {
      throw DataError(
          "model.pretrained: '{}' is no folder, the Hugging Face cache lacks its {}, and "
          "HF_HUB_OFFLINE is set",
          id_, file);
    }
    // As huggingface_hub does, ask for the commit and the checksum first: mirrors give them only
    // so.
    const Download about = request(file, true);
    if (optional && about.not_found()) return false;
    about.require_success(kCure);
    if (commit_.empty()) {
      commit_ = about.header("x-repo-commit");
      if (!is_made_of(commit_, "")) throw DataError("the hub named no commit for {}", id_);
      create_directories(root_ / "refs");
      write_file(root_ / "refs/main", commit_);
    }
    log_info("downloading {} of {}", file, id_);
    Download download = request(file, false);
    download.require_success(kCure);
    download.keep(folder() / file, about.header("x-linked-etag"));
    return true;
  }

 private:
  static constexpr const char* kCure =
      "model.pretrained must be a folder, or the id of a model with safetensors weights; a gated "
      "one needs HF_TOKEN";

  Download request(const std::string& file, bool headers_only) const {
    const std::string token =
        environment("HF_TOKEN", exists(home() / "token") ? first_word(home() / "token") : "");
    const std::string url =
        fmt::format("{}/{}/resolve/{}/{}", environment("HF_ENDPOINT", "https://huggingface.co"),
                    id_, commit_.empty() ? "main" : commit_, file);
    return {url, root_.parent_path(), token, headers_only};
  }
  static Path home() { return environment("HF_HOME", (user_cache() / "huggingface").string()); }
  static std::string first_word(const Path& path) {
    std::string word;
    *open_input(path) >> word;
    return word;
  }

  std::string id_, commit_;
  Path root_;
};

}  // namespace

Path tinyshakespeare_path() {
  const std::string name = "tinyshakespeare.txt";
  const std::string folder = environment("LORAMUON_DATA_DIR");
  if (!folder.empty() && exists(Path(folder) / name)) return Path(folder) / name;
  Path cached = user_cache() / "loramuon" / name;
  if (exists(cached)) return cached;
  log_info("downloading TinyShakespeare");
  Download download(environment("LORAMUON_CORPUS_URL", kCorpusUrl), cached.parent_path());
  download.require_success("put tinyshakespeare.txt in a folder and set LORAMUON_DATA_DIR to it");
  download.keep(cached, kCorpusSha256);
  return cached;
}

bool is_model_id(const std::string& text) {
  return is_made_of(text, "-_./") && std::count(text.begin(), text.end(), '/') <= 1 &&
         text.front() != '.' && text.front() != '/' && text.back() != '/' &&
         text.find("..") == std::string::npos;
}

Path cached_model_folder(const std::string& id) {
  CachedModel model(id);
  const bool fresh = !model.has("tokenizer.json");
  model.fetch("config.json");
  if (fresh) model.fetch("tokenizer_config.json", true);
  model.fetch("tokenizer.json");
  if (!model.has(kWeightIndex) && model.fetch(kWeights, true)) return model.folder();
  model.fetch(kWeightIndex);
  for (const Path& file : weight_files(model.folder())) model.fetch(file.filename().string());
  return model.folder();
}

std::vector<Path> weight_files(const Path& folder) {
  if (exists(folder / kWeights)) return {folder / kWeights};
  if (!exists(folder / kWeightIndex)) {
    throw DataError("{} has no {} and no {}: save the model in the safetensors format",
                    folder.string(), kWeights, kWeightIndex);
  }
  const Json index = read_json(folder / kWeightIndex);
  std::set<Path> files;
  for (const Json& entry : member(index, "weight_map")) {
    const std::string name = entry.is_string() ? entry.get<std::string>() : "";
    if (!is_made_of(name, "-_.") || name.front() == '.') {
      throw DataError("{} names {}, which is not a plain file name inside the model's folder",
                      (folder / kWeightIndex).string(), to_text(entry));
    }
    files.insert(folder / name);
  }
  return {files.begin(), files.end()};
}

}  // namespace loramuon
