#include <fcntl.h>

#include <CLI/CLI.hpp>
#include <functional>

#include "data/io/files.h"
#include "data/io/log.h"
#include "engine/cli/commands.h"
#include "engine/cli/completion.h"
#include "engine/config/parser.h"
#include "engine/job/splits.h"
#include "engine/run/signals.h"
#include "kernels/error.h"

namespace loramuon {
namespace {

using Handler = std::function<ExitStatus(const Invocation&)>;

class CommandLine {
 public:
  CommandLine() {
    app_.set_version_flag("--version", "loramuon " LORAMUON_VERSION);
    app_.require_subcommand(1);
    app_.footer(
        "Examples:\n"
        "  loramuon finetune HuggingFaceTB/SmolLM2-135M-Instruct mine.jsonl --out runs/mine\n"
        "  loramuon eval runs/mine --data test.jsonl --score\n"
        "  loramuon predict runs/mine new.csv --out answered.csv\n"
        "  loramuon chat runs/mine\n"
        "  loramuon train configs/paper/rank32.json --out runs/rank32\n"
        "  loramuon sample runs/rank32 --prompt ROMEO: --tokens 200\n"
        "  mpirun -np 8 loramuon train configs/paper/dense.json --out runs/dense\n"
        "Exit status: 0 done, 2 bad usage, config or data, 3 diverged, 1 anything else.");
    declare_finetuning();
    declare_scoring();
    declare_model_tools();
    declare_training();
    declare_searches();
    declare_checks();
    for (const char* name : {"finetune", "predict", "eval", "compare", "inspect", "train", "plan",
                             "bench", "sweep", "tune"})
      reads_records(*app_.get_subcommand(name));
  }

  // The exit status, if there is nothing more to do.
  std::optional<ExitStatus> parse(int argc, char** argv) {
    try {
      values_.words.assign(argv, argv + argc);
      if (argc > 1) require_known_command(argv[1]);
      app_.parse(argc, argv);
      expand_paths();
      add_shorthands();
      return std::nullopt;
    } catch (const CLI::ParseError& error) {
      return app_.exit(error) == 0 ? kDone : kBadInput;
    }
  }
  ExitStatus run(ProcessGroup& processes) const {
    const Invocation call{values_, processes};
    set_reading_threads(call.threads());
    return handler_(call);
  }

 private:
  void require_known_command(const std::string& word) const {
    std::vector<std::string> names;
    for (const CLI::App* known : app_.get_subcommands({})) names.push_back(known->get_name());
    if (word.starts_with('-') || std::ranges::count(names, word) > 0) return;
    throw InputError(
        R"(unknown command "{:.40}": did you mean "{}"? `loramuon --help` lists them all)", word,
        nearest_word(word, names));
  }

  // Options that stand for a --set, which still overrides them.
  void add_shorthands() {
    const auto add = [&](const char* key, const Json& value) {
      values_.overrides.insert(values_.overrides.begin(),
                               fmt::format("{}={}", key, to_text(value)));
    };
    if (!prompt_fields_.empty()) add("data.fields", {{"prompt", prompt_fields_}});
    if (!answer_fields_.empty()) add("data.fields", {{"completion", answer_fields_}});
    if (!objective_.empty()) add("objective.name", objective_);
    if (reward_) add("objective.reward", *reward_);
    if (rate_) add("optimizer.lr", *rate_);
    if (batch_size_) add("train.batch_size", *batch_size_);
    if (precision_ != "auto") add("train.precision", precision_);
  }

  // The shell leaves the ~ of --out=~/run alone.
  void expand_paths() {
    for (std::string* path : {&values_.input, &values_.out, &values_.tokenizer, &values_.logits,
                              &values_.known, &values_.mistakes}) {
      *path = expand_home(*path);
    }
    for (auto* paths : {&values_.data, &values_.validation, &values_.reuse, &values_.runs}) {
      for (std::string& path : *paths) path = expand_home(path);
    }
  }

  CLI::App& command(const std::string& name, const Handler& handler, const std::string& summary,
                    const std::string& example, const char* input) {
    CLI::App& added = *app_.add_subcommand(name, summary)->group(group_);
    added.callback([this, handler] { handler_ = handler; });
    added.footer(fmt::format("Example:\n  loramuon {} {}", name, example));
    if (input != nullptr) added.add_option(input, values_.input)->required();
    added.add_option("--set", values_.overrides, "Override a config key: key.path=value")
        ->allow_extra_args(false);
    added.add_option("--device", values_.device, "Where to compute")
        ->check(CLI::IsMember({"auto", "cpu", "cuda"}));
    added.add_option("--threads", values_.threads, "CPU threads (default: all cores)")
        ->check(CLI::Range(1, 4096));
    added.add_flag("--json", values_.json, "Print one JSON object");
    return added;
  }
  void writes_folder(CLI::App& to) {
    to.preparse_callback([](std::size_t /*arguments*/) { survive_closed_pipes(); });
    to.add_option("--out", values_.out, "The folder to write")->required();
    to.add_flag("--resume", values_.resume,
                "Continue what is in the folder, or start if nothing is");
  }
  void reads_weights(CLI::App& to) {
    to.add_flag("--best", values_.best, "Use the weights of the best validation");
  }
  void reads_text(CLI::App& to) {
    to.add_option("--encoding", values_.encoding, "The code page of a file that is not Unicode");
  }

  void reads_records(CLI::App& to) {
    to.add_option("--prompt-field", prompt_fields_,
                  "A field or column number that holds the prompt; repeatable")
        ->allow_extra_args(false);
    to.add_option("--answer-field", answer_fields_,
                  "The field or column number that holds the answer")
        ->allow_extra_args(false);
  }
  void has_precision(CLI::App& to) {
    to.add_option("--precision", precision_, "The arithmetic of the model's products")
        ->check(CLI::IsMember({"auto", "fp32", "bf16", "int8"}));
  }

  void takes_steps(CLI::App& to) {
    writes_folder(to);
    to.add_flag("--no-graph", values_.no_graph,
                "On a GPU, launch each operation instead of replaying a graph");
    to.add_option("--stop-after", values_.stop_after, "Checkpoint and exit after this step")
        ->check(count_);
  }

  void generates(CLI::App& to) {
    reads_weights(to);
    to.add_option("--tokens", values_.tokens, "The most tokens to add")->check(count_);
    to.add_option("--temperature", values_.temperature, "0 is greedy")->check(CLI::Range(0.0, 1e6));
    to.add_option("--top-k", values_.top_k, "Choose among this many; 0 is all")->check(count_);
    to.add_option("--top-p", values_.top_p, "Choose among the likeliest that make up this much")
        ->check(CLI::Range(0.0, 1.0));
    to.add_option("--seed", values_.seed, "Seeds the choices");
  }

  void declare_finetuning() {
    group_ = "Fine-tune";
    CLI::App& finetune =
        command("finetune", run_finetune, "Fine-tune a model on your files, with no config",
                "HuggingFaceTB/SmolLM2-135M-Instruct mine.jsonl --out runs/mine", "MODEL");
    finetune.add_option("DATA", values_.data, "Files, folders or patterns")->required();
    takes_steps(finetune);
    finetune.get_option("--out")->required(false);
    finetune
        .add_option("--rank", values_.rank,
                    "The adapters' rank (default: 16); 0 trains every weight")
        ->check(count_);
    finetune.add_option("--epochs", values_.epochs, "Passes over the data (default: by its size)");
    finetune
        .add_option("--validation", values_.validation,
                    "A file to validate on (default: hold some out)")
        ->allow_extra_args(false);
    finetune.add_option("--system", values_.system, "A system prompt for examples that have none");
    finetune.add_flag("--dry-run", values_.dry_run,
                      "Show the data and the plan, and train nothing");
    finetune.add_flag("--tune", values_.tune, "First search for the rate, on short runs");
    finetune.add_option("--lr", rate_, "The learning rate (default: by the rank and the steps)")
        ->check(CLI::Range(0.0, 1e12));
    finetune.add_option("--batch-size", batch_size_, "Examples in a step (default: 8)")
        ->check(positive_);
    finetune
        .add_option("--objective", objective_,
                    "Learn from answers, pairs, verdicts or rewards (default: by the fields)")
        ->check(CLI::IsMember({"sft", "dpo", "kto", "grpo"}));
    finetune
        .add_option("--reward", reward_,
                    "For GRPO: exact, number, json, regex:PATTERN or command:SHELL_COMMAND")
        ->check([](const std::string& reward) { return reward.empty() ? "it is empty" : ""; });
    reads_text(finetune);
    has_precision(finetune);

    CLI::App& inspect =
        command("inspect", run_inspect, "Show the training data as the model will see it",
                "runs/mine/config.json --examples 5", "CONFIG");
    for (CLI::App* shower : {&finetune, &inspect}) {
      shower->add_option("--examples", values_.examples, "How many examples to show")
          ->check(count_);
    }
  }

  void declare_scoring() {
    group_ = "Get answers, and score them";
    CLI::App& predict = command("predict", run_predict, "Answer each row of a file",
                                "runs/mine new.csv --out answered.csv", "RUN");
    predict.add_option("DATA", values_.data, "Records, or a text with a prompt on each line")
        ->required();
    writes_folder(predict);
    predict.get_option("--out")->description("The .csv, .tsv or .jsonl file to write");
    predict.get_option("--resume")->description("Finish the file, or start if there is none");
    predict.add_option("--temperature", values_.temperature, "0, the default, is greedy")
        ->check(CLI::Range(0.0, 1e6));
    predict.add_option("--seed", values_.seed, "Seeds the choices");

    CLI::App& eval =
        command("eval", run_eval, "Measure the loss of a run or a model, and how often it is right",
                "runs/mine --data test.csv --score", "RUN");
    eval.add_option("--data", values_.data, "A file to measure on (default: the validation split)")
        ->allow_extra_args(false);
    eval.add_flag("--score", values_.score, "Also answer each prompt, and judge the answers");
    eval.add_option("--mistakes", values_.mistakes,
                    "Write the wrong answers to this .csv or .jsonl file");

    CLI::App& compare =
        command("compare", run_compare, "Score several runs or models on the same examples",
                "runs/a runs/b --data test.csv", nullptr);
    compare.add_option("RUN", values_.runs, "The others are held against the first")
        ->required()
        ->expected(2, -1);
    compare.add_option("--data", values_.data, "A file of examples with their answers")
        ->required()
        ->allow_extra_args(false);

    for (CLI::App* scorer : {&predict, &eval, &compare}) {
      scorer->add_flag("--free", values_.free, "Allow any answer, not only a label");
      scorer
          ->add_option("--tokens", values_.tokens,
                       "The most tokens of an answer (default: by those in the data)")
          ->check(positive_);
      scorer
          ->add_option("--batch-size", values_.slots,
                       "Rows that are answered side by side (default: 64)")
          ->check(CLI::Range(1, 4096));
      reads_weights(*scorer);
      reads_text(*scorer);
      has_precision(*scorer);
    }
  }

  void declare_training() {
    group_ = "Train from a config";
    CLI::App& train =
        command("train", run_train, "Train a model",
                "configs/paper/rank32.json --out runs/a --set optimizer.lr=0.05", "CONFIG");
    takes_steps(train);
    command("plan", run_plan, "Show steps, FLOPs and memory without training",
            "configs/paper/rank2.json --json", "CONFIG");
    CLI::App& bench = command("bench", run_bench, "Time training steps and their operations",
                              "configs/paper/dense.json --threads 2", "CONFIG");
    bench.add_option("--steps", values_.bench_steps, "Steps to time")->check(positive_);
    bench.add_flag("--no-profile", values_.no_profile, "Skip the time per operation");
    CLI::App& tokenize = command("tokenize", run_tokenize, "Turn text into ids or a token shard",
                                 "--tokenizer gpt2/tokenizer.json a.txt --out a.bin", "FILE");
    tokenize
        .add_option("--tokenizer", values_.tokenizer,
                    "A tokenizer.json or its folder, a GGUF file, byte, or char")
        ->required();
    tokenize.add_option("--out", values_.out, "The shard to write (default: print the ids)");
    reads_text(tokenize);
  }

  void declare_searches() {
    group_ = "Search for settings";
    CLI::App& sweep = command("sweep", run_sweep, "Train a grid of configs",
                              "configs/paper/rank.json --out runs/rank", "SWEEP");
    writes_folder(sweep);
    sweep.get_option("--out")->required(false);
    sweep.add_flag("--dry-run", values_.dry_run,
                   "Check the cells; print their count and a time estimate");
    sweep
        .add_option("--reuse", values_.reuse,
                    "Copy the cells that this other sweep's folder has finished; repeatable")
        ->allow_extra_args(false);
    sweep.add_option("--known", values_.known, "A CSV of finished runs, which are not made again");
    CLI::App& tune = command("tune", run_tune, "Find a learning rate on a cheap proxy",
                             "configs/paper/dense.json --out runs/tune", "CONFIG");
    writes_folder(tune);
    tune.add_option("--proxy-rank", values_.proxy_rank, "The proxy's rank; 0 keeps it dense")
        ->check(count_);
    tune.add_option("--proxy-width", values_.proxy_width, "The proxy's width")->check(positive_);
    tune.add_option("--proxy-steps", values_.proxy_steps, "The proxy's steps")->check(positive_);
    tune.add_option("--proxy-batch", values_.proxy_batch, "The proxy's batch size")
        ->check(positive_);
    for (CLI::App* search : {&sweep, &tune}) {
      search->add_option("--jobs", values_.jobs, "Runs side by side (default: one per thread)")
          ->check(positive_);
    }
  }

  void declare_model_tools() {
    group_ = "Use a model";
    CLI::App& chat = command("chat", run_chat, "Talk to a run or a model", "runs/mine", "RUN");
    chat.add_option("--prompt", values_.prompt, "Answer this one message, and exit");
    chat.add_option("--system", values_.system, "The system prompt (default: the run's)");
    generates(chat);

    CLI::App& sample = command("sample", run_sample, "Generate text",
                               "runs/a --prompt ROMEO: --tokens 200 --temperature 0.8", "RUN");
    sample.add_option("--prompt", values_.prompt, "The text to continue");
    generates(sample);
    sample.add_option("--logits", values_.logits,
                      "Also write the logits after each prompt token to this safetensors file");
    CLI::App& exporter = command(
        "export", run_export, "Write a model or an adapter for Hugging Face, llama.cpp or Ollama",
        "runs/mine --format gguf --dtype q8_0 --out mine.gguf", "RUN");
    exporter.add_option("--format", values_.format, "What to write")
        ->required()
        ->check(CLI::IsMember({"peft", "merged", "gguf", "gguf-lora", "ollama"}));
    exporter
        .add_option("--dtype", values_.dtype,
                    "How the weights are stored (default: f32, and f16 for Ollama)")
        ->check(CLI::IsMember({"f32", "bf16", "f16", "q8_0", "q4_0"}));
    exporter.add_option("--out", values_.out, "A new folder, or for GGUF a new file")->required();
    reads_weights(exporter);
    command("report", run_report, "Write report.html for a run or a sweep", "runs/rank", "PATH");
  }

  void declare_checks() {
    group_ = "Check and set up";
    command("probe", run_probe, "Measure each optimizer's sensitivity to the gauge",
            "configs/paper/rank32.json", "CONFIG");
    command("doctor", run_doctor, "Show the build and the devices, and check them", "--json",
            nullptr);
    command("schema", run_schema, "Print the JSON Schema of configs", "> schema.json", nullptr);
    const auto print_completion = [this](const Invocation& call) {
      fmt::print("{}", completion_script(app_, call.arguments.input));
      return kDone;
    };
    command("completion", print_completion, "Print a shell's script for the Tab key",
            "bash > ~/.local/share/bash-completion/completions/loramuon", "SHELL")
        .get_option("SHELL")
        ->check(CLI::IsMember({"bash", "zsh", "fish"}));
  }

  CLI::App app_{"Fine-tunes and trains transformers with LoRA-Muon and its spectral relatives.",
                "loramuon"};
  CLI::Range count_{0, 1'000'000'000}, positive_{1, 1'000'000'000};
  Arguments values_;
  std::vector<std::string> prompt_fields_, answer_fields_;
  std::optional<double> rate_;
  std::optional<Index> batch_size_;
  std::string objective_, precision_ = "auto";
  std::optional<std::string> reward_;
  Handler handler_;
  std::string group_;  // the heading in --help of the commands that are being declared
};

// A file that is opened would otherwise take a closed stream's number, and get the log.
void fill_closed_streams() {
  for (int stream = 0; stream <= 2; ++stream) {
    if (fcntl(stream, F_GETFD) < 0) open("/dev/null", O_RDWR);
  }
}

ExitStatus run_program(int argc, char** argv) {
  fill_closed_streams();
  watch_signals();
  std::unique_ptr<ProcessGroup> processes;
  try {
    CommandLine command_line;
    if (const auto status = command_line.parse(argc, argv)) return *status;
    processes = join_job();
    if (!processes->is_leader()) log_only_errors();
    const ExitStatus status = command_line.run(*processes);
    if (std::fflush(stdout) != 0 && errno != EPIPE) throw SystemError("cannot write the output");
    return status;
  } catch (const std::exception& error) {
    const bool users_fault = dynamic_cast<const InputError*>(&error) != nullptr ||
                             dynamic_cast<const DataError*>(&error) != nullptr;
    const ExitStatus status = users_fault ? kBadInput : kFailed;
    const bool several = processes && processes->size() > 1;
    log_message(Severity::error, several
                                     ? fmt::format("rank {}: {}", processes->rank(), error.what())
                                     : error.what());
    if (several) processes->abort(status);  // the others may be waiting for this one
    return status;
  }
}

}  // namespace
}  // namespace loramuon

int main(int argc, char** argv) { return loramuon::run_program(argc, argv); }
