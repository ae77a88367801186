// libFuzzer targets for the readers of users' files. LORAMUON_FUZZ_TARGET names the one to run.
// A reader may refuse its input with a DataError or an InputError; anything else is a finding.
#include <sys/mman.h>
#include <zip.h>
#include <cstdlib>
#include <sstream>

#include "data/chat/answer_spans.h"
#include "data/chat/python_text.h"
#include "data/corpus/forms.h"
#include "data/corpus/json_records.h"
#include "data/corpus/sheet_records.h"
#include "data/corpus/token_store.h"
#include "data/io/json.h"
#include "data/io/text.h"
#include "data/parquet/parquet.h"
#include "engine/exchange/families.h"
#include "engine/exchange/gguf_settings.h"
#include "engine/exchange/gguf_vocabulary.h"
#include "engine/run/checkpoint.h"

namespace loramuon {
namespace {

void require(bool holds) {
  if (!holds) std::abort();
}

SafetensorsFile read_every_tensor(const std::string& bytes) {
  SafetensorsFile file(std::make_unique<std::istringstream>(bytes), "input");
  for (const auto& [name, entry] : file.entries()) {
    require(std::ssize(file.read(name, entry.shape)) == entry.elements);
  }
  return file;
}

void fuzz_safetensors(const std::string& bytes) { read_every_tensor(bytes); }

// The checksum comes last, or no changed input would get past it.
void fuzz_checkpoint(const std::string& bytes) {
  const SafetensorsFile file = read_every_tensor(bytes);
  require(read_position(file).step >= 0);
  file.verify_checksum();
}

const Path& as_file(const std::string& bytes) {
  static const Path path = fmt::format("/proc/self/fd/{}", memfd_create("input", 0));
  File(path, File::Mode::replace).write(bytes);
  return path;
}

void fuzz_gguf(const std::string& bytes) {
  GgufWeights file(as_file(bytes));
  const GgufHeader header(bytes, "input");
  for (const auto& [name, entry] : header.tensors)
    require(bytes_in(entry.dtype, std::ssize(file.values_of(name))) == entry.bytes);
  const Json settings = settings_of_gguf(file);
  const Architecture shape = read_architecture(settings, "input");
  if (const auto files = tokenizer_files_of_gguf(file.keys(), "input"); !files.empty())
    make_bpe_tokenizer(to_text(files.at("tokenizer.json")), "input");
  file.bind(shape, gguf_family(settings));
}

void fuzz_shard(const std::string& bytes) {
  constexpr Index kVocabulary = 70'000;
  TokenStore tokens;
  tokens.append(parse_shard({std::shared_ptr<const char>(), bytes.data()}, std::ssize(bytes),
                            kVocabulary, "input"));
  TokenList ids(tokens.size());
  tokens.copy(0, ids);
  for (const Token id : ids) require(id >= 0 && id < kVocabulary);
}

void fuzz_tokenizer(const std::string& bytes) {
  const auto tokenizer = make_bpe_tokenizer(bytes, "input");
  TokenList ids = tokenizer->prefix;
  tokenizer->encode("It's  12345 caf\u00e9s, \u6f22\n\n<|endoftext|> ", ids);
  if (is_utf8(bytes)) tokenizer->encode(bytes, ids);
  for (const Token id : ids) {
    require(id >= 0 && id < tokenizer->size() && tokenizer->decode(id).size() <= bytes.size());
  }
}

void fuzz_text(const std::string& bytes) {
  constexpr std::array kEncodings = {"", "", "windows-1252", "shift_jis"};
  std::istringstream in(bytes);
  std::string text;
  decode_text(in, {"input", kEncodings.at(bytes.size() % kEncodings.size())},
              [&](std::string_view piece) {
                require(is_utf8(piece) && piece.find('\r') == std::string_view::npos);
                text += piece;
              });
  parse_json(text, "input");
}

void fuzz_records(const std::string& bytes) {
  if (!is_utf8(bytes)) return;
  FormReader forms({}, bytes.size() % 2 == 0);
  const RecordSink sink = [&](const Record& record) {
    try {
      const Content content = forms.read(record.fields);
      for (const std::size_t answer : content.conversation.answers)
        require(answer < content.conversation.messages.size());
    } catch (const ValueError& error) {
      throw DataError("{}", error.what());
    }
  };
  const auto read = [&](auto&& reader) {
    reader.add(bytes.substr(0, bytes.size() / 2));
    reader.add(bytes.substr(bytes.size() / 2));
    reader.finish();
  };
  if (bytes.starts_with('{') || bytes.starts_with('[')) return read(JsonRecords("input", sink));
  read(
      TableRecords(sniff_table(bytes, [](const std::string& name) { return is_known_field(name); }),
                   "input", sink));
}

// A small file can rightly hold many rows.
void require_row(const Value& row, Index number) {
  constexpr Index kEnough = 2000;
  require(row.is_dict() && is_utf8(to_json_text(row)));
  if (number > kEnough) throw DataError("enough");
}

void fuzz_parquet(const std::string& bytes) {
  std::istringstream in(bytes);
  read_parquet(in, "input", require_row);
}

// The input is the parts, with zero bytes between them. A change within an archive would hardly
// ever get past its checksums.
void fuzz_workbook(const std::string& bytes) {
  const Path& path = as_file("");
  zip_source_t* buffer = zip_source_buffer_create(nullptr, 0, 0, nullptr);
  zip_source_keep(buffer);
  zip_t* archive = zip_open_from_source(buffer, ZIP_TRUNCATE, nullptr);
  std::string_view rest = bytes;
  for (const char* name :
       {"_rels/.rels", "xl/_rels/workbook.xml.rels", "xl/workbook.xml", "xl/styles.xml",
        "xl/sharedStrings.xml", "xl/worksheets/sheet1.xml", "xl/worksheets/sheet2.xml"}) {
    const std::string_view part = rest.substr(0, rest.find('\0'));
    rest.remove_prefix(std::min(part.size() + 1, rest.size()));
    zip_set_file_compression(
        archive,
        zip_file_add(archive, name, zip_source_buffer(archive, part.data(), part.size(), 0), 0),
        ZIP_CM_STORE, 0);
  }
  zip_close(archive);
  std::string packed(bytes.size() + 4096, '\0');  // with room for the archive's directory
  zip_source_open(buffer);
  packed.resize(zip_source_read(buffer, packed.data(), packed.size()));
  zip_source_free(buffer);
  const auto [sheet, layout] = find_sheet_table(
      as_file(packed), "", [](const std::string& name) { return is_known_field(name); }, {});
  read_sheet_records(path, sheet, layout,
                     [](const Record& record) { require_row(record.fields, record.line); });
}

void fuzz_number_format(const std::string& bytes) {
  if (!is_utf8(bytes)) return;
  const NumberFormat format(bytes);
  for (const double number : {0.0, -0.5, 45351.54, 1e-320, -2e17, 9e299})
    require(is_utf8(format.show(number)));
}

void fuzz_template(const std::string& bytes) {
  if (!is_utf8(bytes)) return;
  Conversation conversation{.answers = {1}};
  conversation.add("user", "caf\u00e9?");
  conversation.add("assistant", "yes");
  const ChatTemplate chat({.chat_templates = {{"default", bytes}}}, *make_byte_tokenizer(true),
                          "2024-02-29");
  for (const MarkedText& marked : mark_answers(chat, conversation)) {
    for (const TextSpan& span : marked.targets)
      require(span.begin <= span.end && span.end <= marked.text.size());
  }
}

auto chosen_target() {
  const std::map<std::string, void (*)(const std::string&)> targets = {
      {"safetensors", fuzz_safetensors},
      {"checkpoint", fuzz_checkpoint},
      {"shard", fuzz_shard},
      {"gguf", fuzz_gguf},
      {"tokenizer", fuzz_tokenizer},
      {"records", fuzz_records},
      {"parquet", fuzz_parquet},
      {"workbook", fuzz_workbook},
      {"number_format", fuzz_number_format},
      {"template", fuzz_template},
      {"text", fuzz_text}};
  const char* name = std::getenv("LORAMUON_FUZZ_TARGET");
  return targets.at(name != nullptr ? name : "");
}

}  // namespace
}  // namespace loramuon

// NOLINTNEXTLINE(readability-identifier-naming)
extern "C" int LLVMFuzzerTestOneInput(const char* data, std::size_t size) {
  static const auto target = loramuon::chosen_target();
  try {
    target({data, size});
  } catch (const loramuon::DataError&) {
    return 0;
  } catch (const loramuon::InputError&) {
    return 0;
  }
  return 0;
}
