#include "engine/exchange/ollama.h"

#include <set>

#include "data/chat/go_template.h"
#include "data/io/log.h"
#include "data/io/pattern.h"
#include "data/io/text.h"
#include "engine/exchange/export_folder.h"
#include "engine/exchange/gguf_export.h"

namespace loramuon {
namespace {

// A Modelfile has no escapes, and its parser drops what cannot be printed.
bool fits_in_modelfile(const std::string& text) {
  static const Pattern unfit(R"([^\p{L}\p{M}\p{N}\p{P}\p{S} \n]|""|^"|"$)");
  return !unfit.is_found_in(text);
}

// Ollama's own defaults differ from ours, so all are set.
std::string sampling_parameters(const Sampling& sampling, Index model_context) {
  constexpr Index kLongestContext = 8192;  // its cache is allocated at once
  return fmt::format(
      "PARAMETER temperature {0:g}\nPARAMETER top_k {1}\nPARAMETER top_p {2:g}\nPARAMETER min_p 0\n"
      "PARAMETER repeat_penalty {3:g}\nPARAMETER repeat_last_n {4}\nPARAMETER num_ctx {4}\n",
      sampling.temperature, sampling.top_k, sampling.top_p, sampling.repetition_penalty,
      std::min(model_context, kLongestContext));
}

std::string modelfile_of(const TrainedModel& model, const std::string& system,
                         const std::string& date) {
  TokenizerSpec spec = model.tokenizer;
  const auto tokenizer = spec.make();
  if (!spec.chat_templates.contains("default"))
    spec.chat_templates["default"] = with_system_prompt(plain_template(*tokenizer, ""), system);
  const ChatTemplate chat(spec, *tokenizer, date);

  std::string added_by_ollama;
  for (const Token id : tokenizer->prefix) added_by_ollama += tokenizer->decode(id);
  const GoTemplate translated = to_go_template(chat, added_by_ollama);
  if (!translated.is_exact) {
    log_warning(
        "Ollama cannot run this model's template, and the Modelfile's stand-in may differ from it "
        "after a conversation's first message. llama-server runs the template itself: --format "
        "gguf");
  }

  std::string modelfile =
      fmt::format("FROM ./model.gguf\nTEMPLATE \"\"\"{}\"\"\"\n", translated.source);
  // The template has the system prompt too, for conversations without one.
  if (!system.empty() && fits_in_modelfile(system))
    modelfile += fmt::format("SYSTEM \"\"\"{}\"\"\"\n", system);
  for (const std::string& stop : std::set(chat.turn_ends().begin(), chat.turn_ends().end())) {
    if (!stop.empty() && fits_in_modelfile(stop) && stop.find_first_of("\"\n") == std::string::npos)
      modelfile += fmt::format("PARAMETER stop \"{}\"\n", stop);
  }
  return modelfile + sampling_parameters(model.base.sampling(), model.context);
}

}  // namespace

void export_ollama(const TrainedModel& model, const Path& folder, DType type,
                   const std::string& system, const std::string& date) {
  if (model.tokenizer.file.empty())
    throw DataError("{} has no tokenizer of its own, and Ollama needs one", model.base_name);
  const std::string modelfile = modelfile_of(model, system, date);
  ExportFolder output(folder);
  export_gguf(model, folder / "model.gguf", type);
  write_file(folder / "Modelfile", modelfile);
  output.finish();
}

}  // namespace loramuon
