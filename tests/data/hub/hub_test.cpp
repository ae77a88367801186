
#include "tests/support/finetuning.h"
#include "tests/support/mock_server.h"
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

class Hub : public Finetuning {
 protected:
  using Request = MockServer::Request;
  using Reply = MockServer::Reply;

  void SetUp() override {
    Finetuning::SetUp();
    use_base("qwen2");
    put("base/generation_config.json", R"({"eos_token_id": [0, 7]})");
    put("base/chat_template.jinja", "a template");
  }

  // Files are served at the commit only, as some mirrors do.
  Reply usual_reply(const Request& request) const {
    if (request.path == "/api/models/some/model" ||
        request.path == "/api/models/some/model/revision/v1") {
      return {200, to_text({{"sha", commit_}})};
    }
    const std::string prefix = "/some/model/resolve/" + commit_ + "/";
    const std::string file =
        request.path.starts_with(prefix) ? "base/" + request.path.substr(prefix.size()) : "none";
    if (!exists(at(file)))
      return {404, "", "X-Error-Code: EntryNotFound\r\nX-Repo-Commit: " + commit_ + "\r\n"};
    const std::string body = contents(file);
    const std::size_t range = request.head.find("range: bytes=");
    if (range == std::string::npos) return {200, body};
    const std::size_t first = std::stoul(request.head.substr(range + 13));
    return {206, body.substr(first),
            fmt::format("Content-Range: bytes {}-{}/{}\r\n", first, body.size() - 1, body.size())};
  }
  static bool gets_weights(const Request& request) {
    return request.method == "GET" && request.path.ends_with("/model.safetensors");
  }
  std::string online(const std::string& command = "loramuon sample some/model --tokens 1") const {
    return fmt::format("export HF_HUB_OFFLINE=false no_proxy=127.0.0.1 HF_ENDPOINT={}/; {}",
                       server_.url(), command);
  }
  std::string cached(const std::string& file) const {
    return "hf/hub/models--some--model/snapshots/" + commit_ + "/" + file;
  }

  std::string commit_ = std::string(40, 'a');
  std::function<void(const Request&, Reply&)> meddle_ = [](const Request& /*request*/,
                                                           Reply& /*reply*/) {};
  MockServer server_{[this](const Request& request) {
    Reply reply = usual_reply(request);
    meddle_(request, reply);
    return reply;
  }};
};

TEST_F(Hub, EveryFileIsFetchedOnceAtACommitThatTheRunKeeps) {
  const std::string options = "--set model.pretrained=some/model --resume ";
  succeed(online(train("run", options + "--stop-after 2")));
  for (const std::string file :
       {"model.safetensors", "generation_config.json", "chat_template.jinja"}) {
    EXPECT_TRUE(contents(cached(file)) == contents("base/" + file));
  }
  EXPECT_EQ(read_json(at("run/run.json"))["base_commit"], commit_);
  server_.take_requests();
  put("hf/hub/models--some--model/refs/main", std::string(40, 'b'));  // another tool has updated it
  succeed(online(train("run", options)));
  succeed(online("loramuon export run --format merged --out merged"));
  EXPECT_EQ(contents("merged/chat_template.jinja"), "a template");
  succeed(online("loramuon sample some/model@" + commit_));
  EXPECT_TRUE(server_.take_requests().empty());
  succeed(online("loramuon sample some/model@v1"));
  EXPECT_EQ(contents("hf/hub/models--some--model/refs/v1"), commit_);
  expect_refusal(online("loramuon sample some/model@v2"), {"revision"});
}

TEST_F(Hub, WithNoApiTheCommitComesFromAHead) {
  meddle_ = [&](const Request& request, Reply& reply) {
    if (request.path.starts_with("/api")) reply = {404};
    if (request.path.ends_with("/main/config.json"))
      reply = {200, "", "X-Repo-Commit: " + commit_ + "\r\n"};
  };
  EXPECT_EQ(succeed(online())["ids"].size(), 1U);
}

TEST_F(Hub, ABrokenDownloadWaitsAsAskedAndGoesOnWhereItStopped) {
  int tries = 0;
  meddle_ = [&](const Request& request, Reply& reply) {
    if (!gets_weights(request)) return;
    if (++tries == 1) reply = {429, "slow down", "Retry-After: 1\r\n"};
    if (tries == 2) reply.hang_up_after = 5000;
  };
  EXPECT_TRUE(contains(run(online()).err, "429; trying again in 1 s"));
  EXPECT_TRUE(contains(server_.take_requests().back().head, "range: bytes=5000-"));
  EXPECT_TRUE(contents(cached("model.safetensors")) == contents("base/model.safetensors"));
}

TEST_F(Hub, ARateLimitSaysHowLongToWait) {
  int tries = 0;
  meddle_ = [&](const Request& request, Reply& reply) {
    if (gets_weights(request) && ++tries == 1)
      reply = {429, "", "RateLimit: \"resolvers\";r=0;t=1\r\n"};
  };
  EXPECT_TRUE(contains(run(online()).err, "429; trying again in 1 s"));
}

TEST_F(Hub, OnlyTheHubsOwnWordMarksAFileAsMissing) {
  meddle_ = [&](const Request& request, Reply& reply) {
    if (request.path.ends_with(".jinja")) reply = {404};
  };
  succeed(online());
  const Path marks = at("hf/hub/models--some--model/.no_exist") / commit_;
  EXPECT_TRUE(exists(marks / "merges.txt"));
  EXPECT_FALSE(exists(marks / "chat_template.jinja"));
}

TEST_F(Hub, AModelIsRefusedBeforeItsWeightsAreFetched) {
  change_json("base/config.json", {{"model_type", "mamba"}});
  expect_refusal(online(), {"mamba"});
  EXPECT_TRUE(server_.take_requests().back().path.ends_with("/config.json"));
}

TEST_F(Hub, WhatAnEarlierTryLeftIsReplacedIfTheServerIgnoresRanges) {
  put(cached("model.safetensors.incomplete"), "left");
  meddle_ = [&](const Request& request, Reply& reply) {
    if (gets_weights(request)) reply = {200, contents("base/model.safetensors")};
  };
  succeed(online());
  EXPECT_TRUE(contents(cached("model.safetensors")) == contents("base/model.safetensors"));
}

TEST_F(Hub, AFileOfTheWrongSizeOrHashIsNotKept) {
  for (const auto& fault : {std::pair<std::string, std::string>("X-Linked-Size: 7", "size"),
                            {"X-Linked-Etag: \"" + std::string(64, '0') + "\"", "SHA-256"}}) {
    meddle_ = [&](const Request& request, Reply& reply) {
      if (gets_weights(request)) reply.headers += fault.first + "\r\n";
    };
    expect_refusal(online(), {"wrong " + fault.second});
    EXPECT_FALSE(exists(at(cached("model.safetensors"))));
  }
}

TEST_F(Hub, TheTokenGoesToNoOtherServer) {
  MockServer other([&](const Request& request) { return usual_reply(request); });
  meddle_ = [&](const Request& request, Reply& reply) {
    if (gets_weights(request))
      reply = {302, "", "Location: " + other.url() + request.path + "\r\n"};
  };
  put("secret", "hf_made_up\n");
  succeed(online("HF_TOKEN_PATH=secret loramuon sample some/model --tokens 1"));
  for (const Request& request : server_.take_requests())
    EXPECT_TRUE(contains(request.head, "bearer hf_made_up"));
  EXPECT_FALSE(contains(other.take_requests().at(0).head, "hf_made_up"));
}

TEST_F(Hub, EachRefusalHasItsOwnMessage) {
  const auto refuses = [&](const Reply& always, const std::string& token, const char* word) {
    meddle_ = [&](const Request& /*request*/, Reply& reply) { reply = always; };
    expect_refusal(online("HF_TOKEN=" + token + " loramuon sample some/model"), {word});
  };
  refuses({401, "", "X-Error-Code: GatedRepo\r\n"}, "", "gated");
  refuses({401}, "", "no such model");
  refuses({404}, "hf_made_up", "no such model");
  refuses({401}, "hf_made_up", "token is invalid");
  const std::string closed = MockServer({}).url();
  expect_refusal(online("HF_ENDPOINT=" + closed + " loramuon sample some/model"), {"offline"});
  expect_refusal(online("HF_HUB_OFFLINE=True loramuon sample some/model"), {"HF_HUB_OFFLINE"});
}

}  // namespace
}  // namespace loramuon
