// DPO, KTO and GRPO on a tiny model, against what TRL gave: see scripts/check_objectives.py.
#pragma once

#include "data/tokenizer/tokenizer.h"
#include "kernels/device.h"
#include "tests/support/finetuning.h"

namespace loramuon {

class ObjectiveCases : public Finetuning {
 protected:
  void SetUp() override {
    Finetuning::SetUp();
    use_base("qwen2");
    put("template.jinja", fixture_["template"]);
  }

  // Makes the case the workspace's tiny.json.
  const Json& use_case(const std::string& name) const {
    const Json& chosen = fixture_["cases"][name];
    Json config = chosen["config"];
    config["model"]["pretrained"] = "base";
    config["lora"]["init_from"] = "base/adapter";
    put("tiny.json", to_text(config));
    std::string lines;
    for (const Json& record : chosen["records"]) lines += to_text(record) + "\n";
    put("records.jsonl", lines);
    return chosen;
  }

  std::vector<TokenList> sampled_answers(const std::string& run) const {
    std::vector<TokenList> answers;
    const Json rollouts = read_json(at(run + "/rollouts.json"));
    for (const Json& group : rollouts["groups"]) {
      for (const Json& answer : group["answers"]) answers.push_back(answer["ids"]);
    }
    return answers;
  }

  void expect_what_trl_gave(const std::string& options, const std::string& launcher = "") const {
    SCOPED_TRACE(launcher + options);
    for (const char* name : {"dpo", "dpo-plain-with-sft", "kto"}) {
      const std::vector<double> expected = use_case(name)["losses"];
      succeed(launcher + train(name, options));
      EXPECT_LT(largest_difference(losses(name), expected), 2e-5) << name;
      remove_all(at(name));
    }
    const Json& grpo = use_case("grpo");
    succeed(launcher + train("grpo", options));
    ASSERT_EQ(Json(sampled_answers("grpo")), grpo["answers"]);
    succeed("loramuon export grpo --format peft --out grpo/adapter");
    // Its step is the gradient itself.
    std::vector<float> gradient = weights("base/adapter/adapter_model.safetensors");
    const std::vector<float> after = weights("grpo/adapter/adapter_model.safetensors");
    for (std::size_t i = 0; i < after.size(); ++i) gradient[i] -= after[i];
    EXPECT_LT(relative_error(gradient, grpo["gradient"].get<std::vector<float>>()), 2e-4);
    remove_all(at("grpo"));
  }

 private:
  Json fixture_ = read_json(source_path("tests/fixtures/objectives.json"));
};

}  // namespace loramuon
