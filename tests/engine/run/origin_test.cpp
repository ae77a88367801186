#include "tests/support/finetuning.h"
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

class Origins : public Finetuning {
 protected:
  double loss_of(const std::string& run) const {
    return succeed("loramuon eval " + run + " --data corpus.txt")["val_loss"];
  }
};

TEST_F(Origins, ARunGoesOnWithTheShapeTokenizerAndWeightsOfAnother) {
  put("other.txt", "the cat sees the cat sees the cat sees the cat sees the cat");
  put("next.json",
      R"({"data": {"train": "other.txt"}, "model": {"init_from": "first"}, "train": {"steps": 4, "batch_size": 2, "sequence_length": 11}})");
  for (const std::string rank : {"0", "3"}) {
    succeed(train("first", "--set lora.rank=" + rank));
    succeed("loramuon train next.json --out next --stop-after 0");
    EXPECT_EQ(weights("next/model.safetensors"), weights("first/model.safetensors"));
    EXPECT_EQ(loss_of("next"), loss_of("first"));
    if (rank == "3")
      expect_refusal("loramuon train next.json --out other --set lora.rank=2",
                     {"lora.rank", "have 3"});
    remove_all(at("first"));
    EXPECT_EQ(succeed("loramuon train next.json --out next --resume")["status"], "completed");
    remove_all(at("next"));
  }
  expect_refusal("loramuon train next.json --out next", {"model.init_from", "not a run folder"});
}

TEST_F(Origins, AdaptersOverADenseRunKeepTheirOwnCopyOfIt) {
  for (const bool pretrained : {false, true}) {
    if (pretrained) use_base("llama");
    succeed(train("dense", "--set lora.rank=0"));
    const std::string options = "--resume --set model.init_from=dense ";
    succeed(train("whole", options));
    succeed(train("parts", options + "--stop-after 0"));
    const double before = loss_of("dense");
    EXPECT_NEAR(loss_of("parts"), before, 1e-6);
    remove_all(at("dense"));
    succeed(train("parts", options));
    EXPECT_EQ(weights("parts/model.safetensors"), weights("whole/model.safetensors"));
    EXPECT_LT(loss_of("parts"), before);
    EXPECT_FALSE(
        SafetensorsFile(at("parts/model.safetensors")).entries().contains("embedding.weight"));
    succeed(train("third", "--set model.init_from=parts --stop-after 0"));
    EXPECT_EQ(loss_of("third"), loss_of("parts"));
    if (pretrained) break;
    for (const char* folder : {"whole", "parts", "third"}) remove_all(at(folder));
  }
  succeed("loramuon export third --format merged --out merged");
  EXPECT_LT(largest_difference(logits("merged"), logits("third")), 1e-4);
  expect_refusal("loramuon export third --format peft --out adapter", {"--format merged"});
}

TEST_F(Origins, TheCommandsThatADivergenceSuggestsWork) {
  const Finished done =
      run(train("a\\ run",
                "--set optimizer.name=adamw --set optimizer.lr=1e3 --set optimizer.weight_decay=1 "
                "--set train.steps=50 --set train.checkpoint_every=1"));
  ASSERT_EQ(done.status, 3);
  Index commands = 0;
  for (std::size_t at_line = 0; (at_line = done.err.find("\n  ", at_line + 1)) != std::string::npos;
       ++commands) {
    const std::string command =
        done.err.substr(at_line + 3, done.err.find('\n', at_line + 1) - at_line - 3);
    EXPECT_EQ(succeed(command + " --stop-after 0")["steps"], 0);
    remove_all(at("a run-slower"));
  }
  EXPECT_EQ(commands, 2);
}

}  // namespace
}  // namespace loramuon
