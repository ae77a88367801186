#include "data/corpus/data_paths.h"

#include <glob.h>

#include <map>
#include <regex>

#include "data/io/log.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

bool is_about_the_data(const Path& path) {
  const std::string name = lower_case(path.filename().string());
  return name.starts_with("readme") || name.starts_with("license") ||
         name.starts_with("dataset_info") || name.ends_with(".chars.json") || name == "thumbs.db" ||
         name == "desktop.ini";
}

void add_folder(const Path& folder, std::set<Path>& paths) {
  for (const auto& entry : std::filesystem::directory_iterator(folder)) {
    const std::string name = entry.path().filename().string();
    if (name.starts_with('.') || name.starts_with("~$") || name == "__MACOSX" ||
        is_about_the_data(entry.path()))
      continue;
    if (entry.is_regular_file()) paths.insert(entry.path());
    if (entry.is_directory() && !entry.is_symlink()) add_folder(entry.path(), paths);
  }
}

std::set<Path> paths_within(const Path& name) {
  std::set<Path> paths;
  if (is_directory(name)) {
    add_folder(name, paths);
  } else if (glob_t found{}; glob(name.c_str(), 0, nullptr, &found) == 0) {
    for (const Path match : std::span(found.gl_pathv, found.gl_pathc)) {
      if (is_regular_file(match) && !match.string().ends_with(".chars.json")) paths.insert(match);
    }
    globfree(&found);
  }
  if (paths.empty())
    throw DataError("{} {} no data file", name.string(), is_directory(name) ? "holds" : "matches");
  return paths;
}

bool is_named_as_records(const Path& path) {
  static const std::set<std::string> extensions = {".parquet", ".jsonl", ".ndjson", ".json",
                                                   ".csv",     ".tsv",   ".xlsx"};
  return extensions.contains(extension_of(path));
}

// By a word in its name or in that of a folder below `root`, the nearest first, as `datasets` tells
// it.
Split split_of(const Path& path, const Path& root) {
  static const std::regex word(
      "(^|[^a-z])(?:(train|training)|(validation|valid|val|dev)|(test|testing|eval|evaluation))([^"
      "a-z]|$)");
  if (!is_named_as_records(path)) return Split::all;
  for (Path rest = path.lexically_relative(root); rest.has_filename(); rest = rest.parent_path()) {
    const std::string name = lower_case(rest.filename().string());
    if (std::smatch match; std::regex_search(name, match, word))
      return match[2].matched ? Split::train : match[3].matched ? Split::validation : Split::test;
  }
  return Split::all;
}

// Such as test-00000-of-00002.parquet.
bool is_hub_shard(const Path& path) {
  static const std::regex shard("-[0-9]{5}-of-[0-9]{5}");
  return std::regex_search(path.filename().string(), shard);
}

// The part of a folder's name, or of a pattern, that has no wildcard.
Path root_of(Path name) {
  while (!is_directory(name) && name.has_relative_path()) name = name.parent_path();
  return name;
}

std::set<Path> paths_of_split(const std::set<Path>& paths, const Path& name, Split wanted) {
  const Path root = root_of(name);
  std::map<Split, std::set<Path>> splits;
  for (const Path& path : paths) splits[split_of(path, root)].insert(path);
  // Without a training split, "blood-test.csv" is a name like any other.
  const bool has_shards = std::ranges::any_of(paths, is_hub_shard);
  if (!splits.contains(Split::train) && !(has_shards && is_directory(name))) return paths;

  std::set<Path> kept = splits[wanted];
  if (kept.empty() && wanted != Split::train)
    kept = splits[wanted == Split::test ? Split::validation : Split::test];
  if (kept.empty() || wanted == Split::train) {
    kept.merge(splits[Split::train]);
    std::ranges::copy_if(
        splits[Split::all], std::inserter(kept, kept.end()),
        [&](const Path& path) { return !has_shards || is_named_as_records(path); });
  }
  if (kept.empty())
    throw DataError("{} has only a test or validation split. To train on that, name its files",
                    name.string());

  std::vector<std::string> others;
  for (const Path& path : paths) {
    if (!kept.contains(path)) others.push_back(path.lexically_relative(root).string());
  }
  const std::string note =
      fmt::format("{}: not read for {}, being of another split: {}", name.string(),
                  wanted == Split::train ? "training" : "testing", quoted_list(others));
  if (!others.empty() && is_news(note)) log_info("{}", note);
  return kept;
}

}  // namespace

std::string extension_of(const Path& path) {
  const std::string extension = lower_case(path.extension().string());
  return extension == ".gz" || extension == ".zst" ? extension_of(path.stem()) : extension;
}

std::pair<Path, std::string> file_and_sheet(const Path& name) {
  const std::string text = name.string();
  for (std::size_t mark = 0; (mark = text.find('#', mark + 1)) != std::string::npos;) {
    const Path file = text.substr(0, mark);
    if (extension_of(file).starts_with(".xls") && !exists(name))
      return {file, text.substr(mark + 1)};
  }
  return {name, ""};
}

std::set<Path> paths_named(const Path& name, Split split) {
  const bool is_pattern = !exists(name) && name.string().find_first_of("*?[") != std::string::npos;
  if (!is_directory(name) && !is_pattern) return {name};
  const std::set<Path> paths = paths_within(name);
  return split == Split::all ? paths : paths_of_split(paths, name, split);
}

}  // namespace loramuon
