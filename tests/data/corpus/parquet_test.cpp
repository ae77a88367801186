#include <zlib.h>

#include <sstream>

#include "data/chat/python_text.h"
#include "data/parquet/parquet.h"
#include "kernels/random.h"
#include "tests/support/records.h"

namespace loramuon {
namespace {

class Parquet : public Records {
 protected:
  static Path fixture(const std::string& name) {
    return source_path("tests/fixtures/tables") / name;
  }

  static std::string rows_as_json(const std::string& bytes) {
    std::istringstream file(bytes);
    std::string lines;
    read_parquet(file, "input",
                 [&](const Value& row, Index /*number*/) { lines += to_json_text(row) + '\n'; });
    return lines;
  }

  // scripts/table_fixtures.py has stored a checksum of what pyarrow reads in each file.
  static void expect_values_of_pyarrow(const char* kind, const Path& folder) {
    const Json checksums = read_json(fixture("checksums.json")).at(kind);
    ASSERT_GT(checksums.size(), 5);
    for (const auto& [name, checksum] : checksums.items()) {
      const std::string lines = rows_as_json(read_file(folder / name, kLargestJsonFile));
      EXPECT_EQ(crc32_z(0, reinterpret_cast<const Bytef*>(lines.data()), lines.size()), checksum)
          << name << '\n'
          << lines.substr(0, 2000);
    }
  }
};

TEST_F(Parquet, EachTypeCodecAndEncodingGivesTheValuesOfPyarrow) {
  expect_values_of_pyarrow("ours", fixture(""));
}

TEST_F(Parquet, FilesOfOtherWritersGiveTheValuesOfPyarrow) {
  const Path folder = Path(environment("LORAMUON_DATA_DIR")) / "parquet";
  if (!exists(folder)) GTEST_SKIP() << "LORAMUON_DATA_DIR has no Parquet files";
  expect_values_of_pyarrow("others", folder);
}

TEST_F(Parquet, LabelsTakeTheirNames) {
  EXPECT_EQ(rows_as_json(read_file(fixture("labels.parquet"), kLargestJsonFile)),
            R"({"text": "purr", "label": "cat", "tags": ["the dog", "cat"]}
{"text": "woof", "label": "the dog", "tags": []}
{"text": "moo", "label": null, "tags": ["the dog"]}
)");
  EXPECT_EQ(examples_in(fixture("labels.parquet"), {{{"text"}, {"label"}}}),
            (Words{"purr\nCAT$", "woof\nTHE DOG$"}));
}

TEST_F(Parquet, WhatIsBrokenEncryptedOrNoTextIsNamed) {
  const std::string whole = read_file(fixture("v2.parquet"), kLargestJsonFile);
  refuses(whole.substr(0, whole.size() / 2), {"Parquet", "end is missing"});
  refuses("PARE" + whole.substr(4, whole.size() - 8) + "PARE", {"encrypted"});
  std::string changed = whole;
  changed[changed.find("caf")] = 'k';
  refuses(changed, {"checksum"});
  put("data", whole);
  expect_refusal(
      "loramuon inspect tiny.json --set data.train=data --prompt-field text --answer-field image",
      {R"("image" has the type binary)"});
}

TEST_F(Parquet, AnyChangedByteGivesRowsOrAnError) {
  Random random(3);
  Index refused = 0;
  for (const char* name : {"groups.parquet", "delta.parquet"}) {
    const std::string whole = read_file(fixture(name), kLargestJsonFile);
    for (Index trial = 0; trial < 100; ++trial) {
      std::string changed = whole;
      changed[random.below(std::ssize(whole))] = static_cast<char>(random.below(256));
      try {
        rows_as_json(changed);
      } catch (const DataError&) {
        ++refused;
      }
    }
  }
  EXPECT_GT(refused, 20);
}

class HubFolders : public Workspace {
 protected:
  Words files_of(const Words& names, Split split, const std::string& given = "set") {
    remove_all(at("set"));
    for (const std::string& name : names) {
      create_directories(at("set/" + name).parent_path());
      put("set/" + name, R"({"text": "x"})");
    }
    Words found;
    for (const Path& path : paths_named(at(given), split))
      found.push_back(path.lexically_relative(at("set")));
    return found;
  }
};

TEST_F(HubFolders, EachUseReadsItsOwnSplit) {
  const Words hub = {"data/test-00000-of-00001.parquet",
                     "data/train-00000-of-00002.parquet",
                     "data/train-00001-of-00002.parquet",
                     "data/validation-00000-of-00001.parquet",
                     "eval.yaml",
                     "README.md"};
  EXPECT_EQ(files_of(hub, Split::train), (Words{hub[1], hub[2]}));
  EXPECT_EQ(files_of(hub, Split::train, "set/data/*.parquet"), (Words{hub[1], hub[2]}));
  EXPECT_EQ(files_of(hub, Split::validation), Words{hub[3]});
  EXPECT_EQ(files_of(hub, Split::test), Words{hub[0]});
  EXPECT_EQ(files_of(hub, Split::train, "set/" + hub[0]), Words{hub[0]});
  EXPECT_THROW(files_of({hub[0]}, Split::train), DataError);
  EXPECT_EQ(files_of({"test/0.parquet", "train/0.parquet"}, Split::train),
            Words{"train/0.parquet"});
  EXPECT_EQ(files_of({"more.csv", "qa_dev.csv", "qa_train.csv"}, Split::train),
            (Words{"more.csv", "qa_train.csv"}));
  EXPECT_EQ(files_of({"qa_dev.csv", "qa_train.csv"}, Split::test), Words{"qa_dev.csv"});
  for (const Words& plain : {Words{"blood-test.csv", "latest.csv"}, Words{"test.txt", "train.txt"}})
    EXPECT_EQ(files_of(plain, Split::train), plain);
}

}  // namespace
}  // namespace loramuon
