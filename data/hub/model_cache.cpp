#include "data/hub/model_cache.h"

#include <set>

#include "data/hub/download.h"
#include "data/io/json.h"
#include "data/io/log.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

constexpr const char* kWeights = "model.safetensors";
constexpr const char* kWeightIndex = "model.safetensors.index.json";
constexpr std::size_t kCommitDigits = 40;

bool is_made_of(std::string_view text, std::string_view punctuation) {
  return !text.empty() && std::all_of(text.begin(), text.end(), [&](char letter) {
    return std::isalnum(static_cast<unsigned char>(letter)) != 0 ||
           punctuation.find(letter) != std::string_view::npos;
  });
}

bool is_inner_path(const std::string& text) {
  return is_made_of(text, "-_./") && text.front() != '.' && text.front() != '/' &&
         text.back() != '/' && text.find("..") == std::string::npos;
}

std::string first_word(const Path& path) {
  std::string word;
  if (exists(path)) *open_input(path) >> word;
  return word;
}

// The environment, as huggingface_hub reads it.
struct HubSettings {
  HubSettings() {
    const Path home = expand_home(environment("HF_HOME", user_cache() / "huggingface"));
    cache = expand_home(
        environment("HF_HUB_CACHE", environment("HUGGINGFACE_HUB_CACHE", home / "hub")));
    token = environment("HF_TOKEN", environment("HUGGING_FACE_HUB_TOKEN"));
    if (token.empty())
      token = first_word(expand_home(environment("HF_TOKEN_PATH", home / "token")));
    std::erase_if(token, [](char letter) { return letter <= ' '; });
    while (endpoint.ends_with('/')) endpoint.pop_back();
    const std::string flag =
        lower_case(environment("HF_HUB_OFFLINE", environment("TRANSFORMERS_OFFLINE")));
    offline = flag == "1" || flag == "on" || flag == "yes" || flag == "true";
  }

  Path cache;
  std::string token, endpoint = environment("HF_ENDPOINT", "https://huggingface.co");
  bool offline = false;
};

// One model's part of the cache, laid out as huggingface_hub does where it has no links.
class CachedModel {
 public:
  CachedModel(std::string id, const std::string& revision)
      : id_(std::move(id)),
        revision_(revision),
        root_(hub_.cache / ("models--" + with_all(id_, "/", "--"))) {
    const bool is_commit = revision.size() == kCommitDigits &&
                           revision.find_first_not_of("0123456789abcdef") == std::string::npos;
    const Path reference = root_ / "refs" / revision;
    commit_ = is_commit || is_directory(root_ / "snapshots" / revision) ? revision
                                                                        : first_word(reference);
    if (is_made_of(commit_, "")) return;
    commit_ = ask_for_commit();
    create_directories(reference.parent_path());
    File folder(reference.parent_path(), File::Mode::read);
    folder.wait_for_lock();
    write_file(reference, commit_);
  }

  Path folder() const { return root_ / "snapshots" / commit_; }
  bool has(const std::string& file) const { return exists(folder() / file); }

  void fetch(const std::string& file) {
    if (has(file)) return;
    require_online(file);
    if (const HttpResponse response = download(file); !response.ok()) fail(response, file);
  }

  // False if the model has no such file. One that is in the cache already works with no network.
  bool fetch_if_any(const std::string& file) {
    const Path mark = root_ / ".no_exist" / commit_ / file;
    if (has(file) || hub_.offline || exists(mark)) return has(file);
    const bool usable = has(kWeights) || has(kWeightIndex);
    try {
      const HttpResponse response = download(file, usable ? 1 : HttpRequest().attempts);
      if (response.status != 404 && !response.ok()) fail(response, file);
      // Other tools trust the mark for good, so a proxy's own 404 must not leave one.
      if (response.header("x-error-code") != "EntryNotFound" ||
          response.header("x-repo-commit") != commit_)
        return response.ok();
      create_directories(mark.parent_path());
      File(mark, File::Mode::append).sync();
    } catch (const std::runtime_error& error) {  // a cache may also be read-only
      if (!usable) throw;
      warn_once("using the cached files of {} as they are: {}", id_, error.what());
      hub_.offline = true;
    }
    return false;
  }

 private:
  HttpRequest request_for(const std::string& revision, const std::string& file,
                          bool headers_only) const {
    return {fmt::format("{}/{}/resolve/{}/{}", hub_.endpoint, id_, with_all(revision, "/", "%2F"),
                        file),
            hub_.token, headers_only};
  }

  std::string ask_for_commit() const {
    require_online("files");
    std::string url = fmt::format("{}/api/models/{}", hub_.endpoint, id_);
    if (revision_ != "main") url += "/revision/" + with_all(revision_, "/", "%2F");
    std::string body;
    const HttpResponse about =
        http_request({url, hub_.token}, [&](Index offset, std::string_view bytes) {
          if (offset > kLargestJsonFile) throw DataError("the answer of {} is too long", url);
          body.resize(offset);
          body += bytes;
        });
    const Json sha = member(Json::parse(body, nullptr, false), "sha");
    if (about.ok() && sha.is_string() && is_made_of(sha.get<std::string>(), "")) return sha;
    if (about.status == 0) fail(about);
    // Some mirrors serve files only.
    const HttpResponse file = http_request(request_for(revision_, "config.json", true));
    if (!file.ok()) fail(file.status == 404 && !about.ok() ? about : file);
    if (!is_made_of(file.header("x-repo-commit"), ""))
      throw DataError("{} named no commit for {}", hub_.endpoint, id_);
    return file.header("x-repo-commit");
  }

  HttpResponse download(const std::string& file, int attempts = HttpRequest().attempts) const {
    HttpRequest request = request_for(commit_, file, true);
    std::string sha256;
    request.attempts = attempts;
    if (file.ends_with(".safetensors")) {  // some mirrors tell a checksum only to a HEAD
      const HttpResponse about = http_request(request);
      sha256 = announced_sha256(about);
      if (about.ok())
        log_info("downloading {} of {} ({} MB)", file, id_, about.file_bytes / 1'000'000);
    }
    request.headers_only = false;
    return download_file(request, folder() / file, sha256);
  }

  void require_online(const std::string& what) const {
    if (!hub_.offline) return;
    throw DataError(
        "'{}' is no folder, the Hugging Face cache lacks its {}, and HF_HUB_OFFLINE is set", id_,
        what);
  }

  [[noreturn]] void fail(const HttpResponse& response, const std::string& file = "") const {
    const std::string code = response.header("x-error-code");
    const bool has_token = !hub_.token.empty();
    std::string cause = "try again later; what has arrived is kept";
    if (response.status == 0) {
      cause = fmt::format(
          "{} cannot be reached, or this machine is offline: check the network and HF_ENDPOINT, or "
          "name a model's folder",
          hub_.endpoint);
    } else if (code == "GatedRepo" || response.status == 403) {
      cause = fmt::format(
          "it is gated, or closed to you: ask for access at {}/{}, and set HF_TOKEN to that "
          "account's token",
          hub_.endpoint, id_);
    } else if (response.status == 401 && has_token) {
      cause = "the token is invalid or has expired: set HF_TOKEN to a new one, or unset it";
    } else if (code == "RevisionNotFound") {
      cause = fmt::format("its revision '{}' was not found", revision_);
    } else if (response.status == 404 && !file.empty() && has("config.json")) {
      cause = file == kWeightIndex ? "it has no safetensors weights" : "it has no " + file;
    } else if (response.status == 401 || response.status == 404) {
      cause = fmt::format(
          "it is no folder, and no such model{} was found: check the spelling; a private one needs "
          "HF_TOKEN",
          revision_ == "main" ? "" : " or revision");
    }
    throw DataError("cannot download {} ({}): {}", id_, response.failure, cause);
  }

  HubSettings hub_;
  std::string id_, revision_, commit_;
  Path root_;
};

}  // namespace

bool is_model_id(const std::string& text) {
  const std::size_t at = text.find('@');
  const std::string id = text.substr(0, at);
  return is_inner_path(id) && std::count(id.begin(), id.end(), '/') <= 1 &&
         (at == std::string::npos || is_inner_path(text.substr(at + 1)));
}

Path cached_model_folder(const std::string& id, const std::string& commit,
                         const std::function<void(const Path&)>& check_config) {
  const std::size_t at = id.find('@');
  const std::string revision = at != std::string::npos ? id.substr(at + 1) : "main";
  CachedModel model(id.substr(0, at), is_made_of(commit, "") ? commit : revision);
  model.fetch("config.json");
  check_config(model.folder() / "config.json");
  model.fetch("tokenizer.json");
  for (const char* file : {"tokenizer_config.json", "generation_config.json", "chat_template.jinja",
                           "special_tokens_map.json", "added_tokens.json", "vocab.json",
                           "merges.txt", "tokenizer.model"}) {
    model.fetch_if_any(file);
  }
  if (read_json(model.folder() / "config.json", kLargestConfig).contains("text_config")) {
    for (const char* file : kProcessorFiles) model.fetch_if_any(file);
  }
  if (model.has(kWeights) || (!model.has(kWeightIndex) && model.fetch_if_any(kWeights)))
    return model.folder();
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
