#include "data/io/coprocess.h"

#include <fcntl.h>
#include <poll.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstring>
#include <thread>
#include <vector>

#include "data/io/error.h"

namespace loramuon {
namespace {

constexpr std::size_t kLongestReply = 4096;

// In a process group of its own, so that Ctrl-C reaches only this program, which then stops in
// order. Returns 0, or an errno.
int spawn_shell(pid_t& process, std::string command, int input, int output) {
  sigset_t none;
  sigset_t all;
  sigemptyset(&none);
  sigfillset(&all);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setsigmask(&attributes, &none);
  posix_spawnattr_setsigdefault(&attributes, &all);
  posix_spawnattr_setflags(&attributes,
                           POSIX_SPAWN_SETPGROUP | POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, input, STDIN_FILENO);
  posix_spawn_file_actions_adddup2(&actions, output, STDOUT_FILENO);

  std::string shell = "/bin/sh";
  std::string option = "-c";
  std::string unbuffered = "PYTHONUNBUFFERED=1";  // or Python keeps what it prints to a pipe
  std::array<char*, 4> words = {shell.data(), option.data(), command.data(), nullptr};
  std::vector<char*> variables;
  for (char** variable = environ; *variable != nullptr; ++variable) variables.push_back(*variable);
  variables.insert(variables.end(), {unbuffered.data(), nullptr});
  const int error =
      posix_spawn(&process, shell.c_str(), &actions, &attributes, words.data(), variables.data());
  posix_spawn_file_actions_destroy(&actions);
  posix_spawnattr_destroy(&attributes);
  return error;
}

// For up to a second. It leaves the process unreaped, so that its id stays its own.
siginfo_t wait_for_end(pid_t process) {
  siginfo_t info{};
  for (int tries = 0; tries < 200; ++tries) {
    if (waitid(P_PID, process, &info, WEXITED | WNOHANG | WNOWAIT) != 0 || info.si_pid != 0) break;
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
  }
  return info;
}

}  // namespace

void Coprocess::Descriptor::close() {
  if (number >= 0) ::close(number);
  number = -1;
}

Coprocess::Coprocess(const std::string& command) {
  const auto open_pipe = [](Descriptor& reader, Descriptor& writer) {
    std::array<int, 2> ends{};
    if (pipe2(ends.data(), O_CLOEXEC) != 0)
      throw DataError("cannot be started: {}", std::strerror(errno));
    reader.number = ends[0];
    writer.number = ends[1];
  };
  Descriptor its_input;
  Descriptor its_output;
  open_pipe(its_input, input_);
  open_pipe(output_, its_output);
  fcntl(input_.number, F_SETFL, O_NONBLOCK);
  std::signal(SIGPIPE, SIG_IGN);  // a write to a dead command then fails
  if (const int error = spawn_shell(process_, command, its_input.number, its_output.number))
    throw DataError("cannot be started: {}", std::strerror(error));
}

Coprocess::~Coprocess() {
  input_.close();
  wait_for_end(process_);
  kill(-process_, SIGKILL);
  waitpid(process_, nullptr, 0);
}

std::string Coprocess::how_it_ended() const {
  const siginfo_t end = wait_for_end(process_);
  if (end.si_pid == 0) return "closed its output";
  return fmt::format("{} {}", end.si_code == CLD_EXITED ? "ended with status" : "died of signal",
                     end.si_status);
}

// Writes and reads what the pipes allow. Returns false if neither was ready by the deadline.
bool Coprocess::exchange(std::string& unsent, std::string& received, Deadline deadline) {
  const double seconds =
      std::chrono::duration<double>(deadline - std::chrono::steady_clock::now()).count();
  std::array<pollfd, 2> ends = {
      {{unsent.empty() ? -1 : input_.number, POLLOUT, 0}, {output_.number, POLLIN, 0}}};
  if (poll(ends.data(), ends.size(), static_cast<int>(1e3 * std::max(seconds, 0.0))) == 0)
    return false;
  if (ends[0].revents != 0) {
    const ssize_t sent = write(input_.number, unsent.data(), unsent.size());
    if (sent < 0 && errno != EAGAIN) throw DataError("{}", how_it_ended());
    unsent.erase(0, std::max<ssize_t>(sent, 0));
  }
  if (ends[1].revents != 0) {
    std::array<char, kLongestReply> bytes{};
    const ssize_t count = read(output_.number, bytes.data(), bytes.size());
    if (count <= 0) throw DataError("{}", how_it_ended());
    received.append(bytes.data(), count);
  }
  return true;
}

std::string Coprocess::ask(std::string line, double timeout_seconds) {
  const Deadline now = std::chrono::steady_clock::now();
  const Deadline deadline = now + std::chrono::duration<double>(timeout_seconds);
  // A line too many would give each later question the reply of another.
  std::string nothing;
  std::string reply;
  exchange(nothing, reply, now);
  const bool is_early = !reply.empty();
  line += '\n';
  while (!is_early && (!line.empty() || reply.find('\n') == std::string::npos)) {
    if (!exchange(line, reply, deadline))
      throw DataError("gave no reply in {:g} seconds", timeout_seconds);
    if (reply.size() > kLongestReply)
      throw DataError("printed more than the limit of {} bytes", kLongestReply);
  }
  if (is_early || reply.find('\n') + 1 != reply.size())
    throw DataError("printed more lines than it was given");
  reply.pop_back();
  return reply;
}

}  // namespace loramuon
