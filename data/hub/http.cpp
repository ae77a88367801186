#include "data/hub/http.h"

#include <curl/curl.h>
#include <ctime>
#include <thread>

#include "data/io/log.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

constexpr int kMostRedirects = 8;
constexpr double kFirstWait = 0.5, kLongestWait = 300;  // seconds

std::string origin_of(const std::string& url) {
  return lower_case(url.substr(0, url.find_first_of("/?#", url.find("//") + 2)));
}

Index leading_number(const std::string& text) { return std::strtoll(text.c_str(), nullptr, 10); }

// A wheel's curl may have been built on another distribution, which keeps them elsewhere.
std::string system_authorities() {
  for (const char* file : {"/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt",
                           "/etc/ssl/ca-bundle.pem"}) {
    if (std::error_code ignored; std::filesystem::exists(file, ignored)) return file;
  }
  return "";
}

// One request to one server.
class Exchange {
 public:
  Exchange(const HttpRequest& request, const BodySink& sink) : sink_(sink) {
    const auto set = [&](CURLoption option, auto value) {
      curl_easy_setopt(curl_.get(), option, value);
    };
    set(CURLOPT_URL, request.url.c_str());
    set(CURLOPT_USERAGENT, "loramuon");
    set(CURLOPT_NOSIGNAL, 1L);
    set(CURLOPT_NOBODY, request.headers_only ? 1L : 0L);
    set(CURLOPT_CONNECTTIMEOUT, 10L);
    set(CURLOPT_LOW_SPEED_LIMIT, 1L);
    set(CURLOPT_LOW_SPEED_TIME, 300L);
    set(CURLOPT_WRITEFUNCTION, take_body);
    set(CURLOPT_WRITEDATA, this);
    set(CURLOPT_HEADERFUNCTION, take_header);
    set(CURLOPT_HEADERDATA, this);
    const std::string authorities =
        environment("CURL_CA_BUNDLE", environment("SSL_CERT_FILE", system_authorities()));
    if (!authorities.empty()) set(CURLOPT_CAINFO, authorities.c_str());
    if (!request.token.empty()) {
      set(CURLOPT_HTTPAUTH, CURLAUTH_BEARER);
      set(CURLOPT_XOAUTH2_BEARER, request.token.c_str());
    }
    if (request.first_byte > 0 && request.url.starts_with("http")) {
      set(CURLOPT_RANGE, fmt::format("{}-", request.first_byte).c_str());
    }
  }

  HttpResponse perform() {
    const CURLcode result = curl_easy_perform(curl_.get());
    if (sink_failure_) std::rethrow_exception(sink_failure_);
    const Index status = response_.status = status_so_far();
    if (status >= 300) {
      response_.failure = fmt::format("HTTP status {}", status);
      response_.passing = status == 408 || status == 429 || (status >= 500 && status != 501);
    } else if (result != CURLE_OK) {
      response_.failure = curl_easy_strerror(result);
      response_.passing = status > 0 || result == CURLE_GOT_NOTHING || result == CURLE_RECV_ERROR ||
                          result == CURLE_SEND_ERROR;
    }
    const std::string range = response_.header("content-range");  // bytes FIRST-LAST/SIZE
    const std::string size =
        status == 206 ? range.substr(range.find('/') + 1) : response_.header("content-length");
    if (leading_number(size) > 0) response_.file_bytes = leading_number(size);
    return response_;
  }

  std::string redirect() const {
    const char* url = nullptr;
    curl_easy_getinfo(curl_.get(), CURLINFO_REDIRECT_URL, &url);
    return url != nullptr ? url : "";
  }

 private:
  Index status_so_far() const {
    long status = 0;  // curl's type
    curl_easy_getinfo(curl_.get(), CURLINFO_RESPONSE_CODE, &status);
    return status;
  }

  static std::size_t take_body(char* bytes, std::size_t /*one*/, std::size_t count, void* self) {
    auto& exchange = *static_cast<Exchange*>(self);
    const Index status = exchange.status_so_far();
    if (status >= 300 || !exchange.sink_) return count;
    const std::string range = exchange.response_.header("content-range");
    const Index start = status == 206 ? leading_number(range.substr(range.find(' ') + 1)) : 0;
    try {
      exchange.sink_(start + exchange.received_, {bytes, count});
    } catch (...) {
      exchange.sink_failure_ = std::current_exception();
      return 0;
    }
    exchange.received_ += static_cast<Index>(count);
    return count;
  }

  static std::size_t take_header(char* bytes, std::size_t /*one*/, std::size_t count, void* self) {
    std::string line(bytes, count);
    std::erase_if(line,
                  [](char letter) { return letter == '\r' || letter == '\n' || letter == '"'; });
    const std::size_t colon = line.find(':');
    const std::size_t value = line.find_first_not_of(' ', colon + 1);
    if (colon != std::string::npos && value != std::string::npos) {
      static_cast<Exchange*>(self)->response_.headers[lower_case(line.substr(0, colon))] =
          line.substr(value);
    }
    return count;
  }

  std::unique_ptr<CURL, void (*)(CURL*)> curl_{curl_easy_init(), curl_easy_cleanup};
  const BodySink& sink_;
  HttpResponse response_;
  Index received_ = 0;
  std::exception_ptr sink_failure_;
};

HttpResponse follow_redirects(HttpRequest request, const BodySink& sink) {
  std::map<std::string, std::string> headers;
  for (int redirects = 0;; ++redirects) {
    Exchange exchange(request, sink);
    HttpResponse response = exchange.perform();
    headers.merge(response.headers);
    const std::string next = exchange.redirect();
    if (!next.starts_with("http") || redirects == kMostRedirects) {
      response.headers = headers;
      return response;
    }
    if (origin_of(next) != origin_of(request.url)) request.token.clear();
    request.url = next;
  }
}

// Retry-After is a number of seconds, or a date. The hub sends `RateLimit: "api";r=0;t=SECONDS`.
double seconds_asked(const HttpResponse& response) {
  std::string limit = response.header("ratelimit");
  std::erase(limit, ' ');
  if (const std::size_t place = limit.find(";t=");
      response.status == 429 && place != std::string::npos)
    return static_cast<double>(leading_number(limit.substr(place + 3)));
  const std::string asked = response.header("retry-after");
  const std::time_t date =
      asked.find(':') != std::string::npos ? curl_getdate(asked.c_str(), nullptr) : -1;
  return static_cast<double>(date > 0 ? date - std::time(nullptr) : leading_number(asked));
}

}  // namespace

HttpResponse http_request(HttpRequest request, const BodySink& sink) {
  Index farthest = request.first_byte;
  for (int failures = 0;;) {
    HttpResponse response = follow_redirects(request, [&](Index offset, std::string_view bytes) {
      if (sink) sink(offset, bytes);
      request.first_byte = offset + std::ssize(bytes);
    });
    if (request.first_byte > farthest) failures = 0;
    farthest = std::max(farthest, request.first_byte);
    const double wait = std::max(kFirstWait * (1 << failures), seconds_asked(response));
    if (!response.passing || ++failures >= request.attempts || wait > kLongestWait) return response;
    log_warning("{}: {}; trying again in {:g} s", request.url, response.failure, wait);
    std::this_thread::sleep_for(std::chrono::duration<double>(wait));
  }
}

}  // namespace loramuon
