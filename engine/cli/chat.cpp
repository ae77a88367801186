#include <unistd.h>
#include <iostream>

#include "data/chat/chat_template.h"
#include "data/io/log.h"
#include "engine/cli/common.h"
#include "engine/infer/answer.h"
#include "engine/infer/saved_model.h"

namespace loramuon {
namespace {

constexpr Index kLongestAnswer = 1024;

// A base model, or a run on plain text, continues each message.
ChatTemplate template_for_chat(const ModelSpec& spec) {
  TokenizerSpec tokenizer = spec.tokenizer_spec;
  if (tokenizer.chat_templates.empty()) {
    log_warning("this model has no chat template: it will continue each message as plain text");
    tokenizer.chat_templates["plain"] = plain_template(*spec.tokenizer, "");
  }
  return {tokenizer, *spec.tokenizer, spec.config.pins.date, spec.config.data.template_variables};
}

AnswerSettings chat_settings(const Arguments& arguments, const ModelSpec& spec) {
  Sampling sampling = spec.base ? spec.base->sampling() : default_sampling({});
  // Asking for a way to sample is asking to sample.
  if (sampling.temperature == 0 && (arguments.top_k || arguments.top_p)) sampling.temperature = 1;
  return {arguments.tokens.value_or(kLongestAnswer),
          {arguments.temperature.value_or(sampling.temperature),
           arguments.top_k.value_or(sampling.top_k), arguments.top_p.value_or(sampling.top_p),
           sampling.repetition_penalty},
          true};
}

class Chat {
 public:
  Chat(const Invocation& call, const SavedModel& saved, Device& device)
      : call_(call),
        saved_(saved),
        template_(template_for_chat(saved.spec)),
        settings_(chat_settings(call.arguments, saved.spec)),
        model_(load_model(device, saved)),
        generator_(device, *model_, saved.spec, single_sequence(saved.spec)),
        random_(call.arguments.seed, "sample") {}

  void answer(const std::string& message) {
    if (!is_utf8(message) || !is_utf8(system_prompt()))
      throw InputError("the message is not valid UTF-8");
    turns_.add("user", message);
    const TokenList prompt = fitting_prompt();
    // The next prompt will begin with this one, so it stays in the cache if there is room.
    if (std::ssize(prompt) + settings_.most_tokens <= generator_.context())
      generator_.cache_prefix({prompt.begin(), prompt.end() - 1});
    const Answer answer =
        continue_prompt(generator_, *saved_.spec.tokenizer, prompt, settings_, random_,
                        [&](std::string_view piece) { stream_text(call_, piece); });
    stream_text(call_, "\n");
    if (!answer.stopped)
      log_info("(cut off after {} tokens; --tokens allows more)", answer.ids.size());
    if (call_.arguments.json) {
      print_result(call_, with_step({{"text", answer.text},
                                     {"ids", answer.ids},
                                     {"prompt_ids", prompt},
                                     {"stopped", answer.stopped}},
                                    saved_));
      std::fflush(stdout);
    }
    turns_.add("assistant", answer.text);
  }

  bool has_history() const { return !turns_.messages.empty(); }
  void forget() { turns_ = {}; }

 private:
  std::string system_prompt() const {
    return call_.arguments.system.value_or(saved_.spec.config.data.system);
  }

  // The oldest turns go, whole, until there is room for an answer.
  TokenList fitting_prompt() {
    const Index room =
        generator_.context() - std::min(settings_.most_tokens, generator_.context() / 4);
    for (;;) {
      Conversation conversation = turns_;
      conversation.add_system_prompt(system_prompt());
      TokenList prompt = saved_.spec.tokenizer->ids_of(template_.render(conversation, true));
      if (prompt.empty()) throw InputError("the prompt is empty");
      if (std::ssize(prompt) <= room || turns_.messages.size() == 1) return prompt;
      warn_once(
          "the conversation has outgrown the context of {} tokens, so its oldest turns are dropped",
          generator_.context());
      turns_.messages.erase(turns_.messages.begin(), turns_.messages.begin() + 2);
    }
  }

  const Invocation& call_;
  const SavedModel& saved_;
  ChatTemplate template_;
  AnswerSettings settings_;
  Placed<Model> model_;
  Generator generator_;
  Random random_;
  Conversation turns_;
};

}  // namespace

ExitStatus run_chat(const Invocation& call) {
  const Arguments& arguments = call.arguments;
  const SavedModel saved = open_saved_model(arguments.input, arguments.overrides, arguments.best);
  const auto device = call.open_device();
  Chat chat(call, saved, *device);
  if (arguments.prompt) {
    chat.answer(*arguments.prompt);
    return kDone;
  }
  const bool is_typed = isatty(STDIN_FILENO) != 0;
  if (is_typed) log_info("type a message; /clear starts again, and /exit or Ctrl-D ends");
  for (std::string line;;) {
    if (is_typed) std::fputs("> ", stderr);
    if (!std::getline(std::cin, line)) break;
    if (line.ends_with('\r')) line.pop_back();
    if (line == "/exit") break;
    if (line == "/clear") {
      chat.forget();
    } else if (!line.empty()) {
      if (!is_typed && chat.has_history())
        warn_once(
            "piped lines are one conversation, so each answer sees the earlier ones. To keep them "
            "apart, put a line with /clear between them");
      chat.answer(line);
    }
  }
  return kDone;
}

}  // namespace loramuon
