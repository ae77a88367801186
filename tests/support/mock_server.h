#pragma once

#include <functional>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

namespace loramuon {

// An HTTP server on the loopback interface, which answers one request at a time.
class MockServer {
 public:
  struct Request {
    std::string method, path, head;  // `head` is all that came, in lower case
  };
  struct Reply {
    int status = 200;
    std::string body, headers;                      // each header ends in CRLF
    std::size_t hang_up_after = std::string::npos;  // bytes of the body
  };

  explicit MockServer(std::function<Reply(const Request&)> answer);
  ~MockServer();

  std::string url() const { return "http://127.0.0.1:" + std::to_string(port_); }
  // Those since the last call.
  std::vector<Request> take_requests();

 private:
  void serve(int connection);

  std::function<Reply(const Request&)> answer_;
  int listener_, port_ = 0;
  std::mutex mutex_;
  std::vector<Request> requests_;
  std::thread thread_;
};

}  // namespace loramuon
