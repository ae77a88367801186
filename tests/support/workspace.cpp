#include "tests/support/workspace.h"

#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <thread>

#include "data/io/safetensors.h"
#include "engine/run/metrics_log.h"

namespace loramuon {

Path source_path(const std::string& relative) { return Path(LORAMUON_SOURCE_DIR) / relative; }

std::string sample_text(Index sentences, std::uint64_t seed) {
  const std::vector<Words> choices = {{"the miller ", "a café owner ", "our cat "},
                                      {"sees ", "paints ", "forgets "},
                                      {"the river.\n", "two boats.\n", "nothing at all.\n"}};
  Random random(seed);
  std::string text;
  for (Index i = 0; i < 3 * sentences; ++i) text += choices[i % 3][random.below(3)];
  return text;
}

const Words& optimizer_settings() {
  static const Words settings = [] {
    Words all = {"--set lora.rank=0 --set optimizer.name=muon",
                 "--set lora.rank=0 --set optimizer.name=adamw"};
    for (const char* name :
         {"adamw", "muon", "lora_muon", "polora", "spectron", "lora_rite", "lora_rite_simple"}) {
      all.push_back(fmt::format("--set optimizer.name={}", name));
    }
    return all;
  }();
  return settings;
}

void Workspace::SetUp() {
  std::string pattern = (std::filesystem::temp_directory_path() / "loramuon-test-XXXXXX").string();
  ASSERT_NE(mkdtemp(pattern.data()), nullptr);
  folder_ = pattern;
  put("corpus.txt", sample_text(60));
  put("tiny.json",
      R"({"data": {"train": "corpus.txt"}, "model": {"width": 12, "layers": 2, "heads": 2}, "lora": {"rank": 3},
                       "train": {"steps": 6, "batch_size": 5, "sequence_length": 11}})");
}

void Workspace::TearDown() { remove_all(folder_); }

Path Workspace::put(const std::string& name, const std::string& contents) const {
  create_directories(at(name).parent_path());
  File(at(name), File::Mode::replace).write(contents);
  return at(name);
}

std::vector<float> Workspace::weights(const std::string& name) const {
  const SafetensorsFile file(at(name));
  std::vector<float> all;
  for (const auto& [tensor, entry] : file.entries()) {
    const std::vector<float> values = file.read(tensor, entry.shape);
    all.insert(all.end(), values.begin(), values.end());
  }
  return all;
}

std::vector<double> Workspace::losses(const std::string& run) const {
  std::vector<double> all;
  for (const Json& line : read_metrics(at(run) / "metrics.jsonl")) {
    all.push_back(line["loss"]);
    if (line.contains("val_loss")) all.push_back(line["val_loss"]);
  }
  return all;
}

pid_t Workspace::start(const std::string& command) const {
  // Nothing here may reach the network or the user's caches.
  std::string script = fmt::format(
      "cd '{}' && exec >.stdout 2>.stderr </dev/null\n"
      "export PROGRAM='{}' FIXTURES='{}' CONFIGS='{}' XDG_CACHE_HOME=$PWD/cache HF_HOME=$PWD/hf "
      "HF_HUB_OFFLINE=1\n"
      "export LORAMUON_CORPUS_URL=file:///nowhere OMPI_ALLOW_RUN_AS_ROOT=1 "
      "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1\n"
      "export OMPI_MCA_btl=self,vader OMPI_MCA_pml=ob1 OMPI_MCA_mpi_yield_when_idle=1\n"
      "unset HF_HUB_CACHE HUGGINGFACE_HUB_CACHE HF_TOKEN HF_TOKEN_PATH HUGGING_FACE_HUB_TOKEN\n"
      "loramuon() {{ exec \"$PROGRAM\" \"$@\" --json; }}\n"
      "ranks() {{ n=$1; shift 2; exec mpirun --oversubscribe --bind-to none --timeout 120 -np $n "
      "\"$PROGRAM\" \"$@\" --json; }}\n{}",
      folder_.string(), LORAMUON_PROGRAM, source_path("tests/fixtures").string(),
      source_path("configs").string(), command);
  std::string shell = "bash";
  std::string flag = "-c";
  const std::array<char*, 4> arguments = {shell.data(), flag.data(), script.data(), nullptr};
  pid_t process = 0;
  if (posix_spawnp(&process, shell.c_str(), nullptr, nullptr, arguments.data(), environ) != 0) {
    throw std::runtime_error("cannot start bash");
  }
  return process;
}

Finished Workspace::finish(pid_t process) const {
  int status = 0;
  waitpid(process, &status, 0);
  const auto text = [&](const char* name) { return exists(at(name)) ? contents(name) : ""; };
  return {WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status), text(".stdout"),
          text(".stderr")};
}

Json Workspace::succeed(const std::string& command) const {
  const Finished done = run(command);
  if (done.status != 0) {
    throw std::runtime_error(
        fmt::format("`{}` exited with {}: {}{}", command, done.status, done.out, done.err));
  }
  return done.json();
}

void Workspace::expect_refusal(const std::string& command, const Words& words) const {
  const Finished done = run(command);
  EXPECT_EQ(done.status, 2) << command << "\n" << done.err;
  for (const std::string& word : words) EXPECT_TRUE(contains(done.err, word)) << command;
}

void Workspace::wait_for_steps(const std::string& run, Index steps) const {
  for (int tries = 0; tries < 60'000; ++tries) {
    if (std::ssize(read_metrics(at(run) / "metrics.jsonl")) >= steps) return;
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
  FAIL() << run << " never reached step " << steps;
}

}  // namespace loramuon
