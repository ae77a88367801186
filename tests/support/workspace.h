// A temporary folder, and the built program run inside it.
#pragma once

#include <sys/types.h>

#include "data/io/json.h"
#include "tests/support/checks.h"

namespace loramuon {

using Words = std::vector<std::string>;

struct Finished {
  int status = 0;  // 128 + the signal, if one ended it
  std::string out, err;
  Json json() const { return Json::parse(out); }
};

Path source_path(const std::string& relative);
// Made-up sentences, which a small model can learn.
std::string sample_text(Index sentences, std::uint64_t seed = 0);

class Workspace : public testing::Test {
 protected:
  void SetUp() override;
  void TearDown() override;

  Path at(const std::string& name) const { return folder_ / name; }
  Path put(const std::string& name, const std::string& contents) const;
  std::string contents(const std::string& name) const {
    return read_file(at(name), kLargestJsonFile);
  }
  // The tensors of a safetensors file, one after another.
  std::vector<float> weights(const std::string& name) const;
  std::vector<double> losses(const std::string& run) const;

  // `command` is a line of shell, in which `loramuon` is the built program and `ranks N` starts it
  // under mpirun. The last process keeps the returned id.
  pid_t start(const std::string& command) const;
  Finished finish(pid_t process) const;
  Finished run(const std::string& command) const { return finish(start(command)); }
  // Fails the test unless the command succeeds; returns its JSON.
  Json succeed(const std::string& command) const;
  // Expects exit status 2 and a message with each of the words.
  void expect_refusal(const std::string& command, const Words& words) const;
  void wait_for_steps(const std::string& run, Index steps) const;

  // SetUp writes corpus.txt, and tiny.json, which trains on it for 6 steps in a few milliseconds.
  std::string train(const std::string& out, const std::string& more = "") const {
    return "loramuon train tiny.json --out " + out + " " + more;
  }

 private:
  Path folder_;
};

// Settings for each optimizer, dense and with adapters.
const Words& optimizer_settings();

}  // namespace loramuon
