#include "tests/support/mock_server.h"

#include <netinet/in.h>
#include <sys/socket.h>
#include <unistd.h>
#include <sstream>

#include "data/io/text.h"

namespace loramuon {

MockServer::MockServer(std::function<Reply(const Request&)> answer)
    : answer_(std::move(answer)), listener_(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
  sockaddr_in address{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  auto* general = reinterpret_cast<sockaddr*>(&address);
  socklen_t size = sizeof address;
  if (bind(listener_, general, size) != 0 || listen(listener_, 16) != 0 ||
      getsockname(listener_, general, &size) != 0) {
    throw std::runtime_error("cannot listen on the loopback interface");
  }
  port_ = ntohs(address.sin_port);
  thread_ = std::thread([this] {
    for (int connection = 0; (connection = accept4(listener_, nullptr, nullptr, SOCK_CLOEXEC)) >= 0;
         close(connection))
      serve(connection);
  });
}

MockServer::~MockServer() {
  shutdown(listener_, SHUT_RDWR);
  thread_.join();
  close(listener_);
}

std::vector<MockServer::Request> MockServer::take_requests() {
  const std::lock_guard lock(mutex_);
  return std::exchange(requests_, {});
}

void MockServer::serve(int connection) {
  std::string head;
  for (char byte = 0; !head.ends_with("\r\n\r\n") && read(connection, &byte, 1) == 1;) head += byte;
  Request request{.head = lower_case(head)};
  std::istringstream(head) >> request.method >> request.path;
  const std::lock_guard lock(mutex_);
  requests_.push_back(request);
  const Reply reply = answer_(request);
  const std::string bytes =
      fmt::format("HTTP/1.1 {} X\r\nConnection: close\r\nContent-Length: {}\r\n{}\r\n{}",
                  reply.status, reply.body.size(), reply.headers,
                  request.method == "HEAD" ? "" : reply.body.substr(0, reply.hang_up_after));
  send(connection, bytes.data(), bytes.size(), MSG_NOSIGNAL);
}

}  // namespace loramuon
