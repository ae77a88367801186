#pragma once

#include <sys/types.h>

#include <chrono>
#include <string>

namespace loramuon {

// A shell command that answers each line on its standard input with a line on its standard output.
// Its failures are DataErrors, whose messages go on from "the command".
class Coprocess {
 public:
  explicit Coprocess(const std::string& command);
  Coprocess(const Coprocess&) = delete;
  Coprocess& operator=(const Coprocess&) = delete;
  // Closes its input, gives it a moment to end, and then kills it and whatever it has started.
  ~Coprocess();

  // Neither line has its newline.
  std::string ask(std::string line, double timeout_seconds);

 private:
  using Deadline =
      std::chrono::time_point<std::chrono::steady_clock, std::chrono::duration<double>>;

  // One end of a pipe.
  struct Descriptor {
    Descriptor() = default;
    Descriptor(const Descriptor&) = delete;
    Descriptor& operator=(const Descriptor&) = delete;
    ~Descriptor() { close(); }
    void close();
    int number = -1;
  };

  bool exchange(std::string& unsent, std::string& received, Deadline deadline);
  std::string how_it_ended() const;

  Descriptor input_, output_;  // of the command
  pid_t process_ = 0;
};

}  // namespace loramuon
