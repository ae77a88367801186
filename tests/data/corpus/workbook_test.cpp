#include <zip.h>

#include "data/xlsx/shared_strings.h"
#include "tests/support/records.h"

namespace loramuon {
namespace {

class Workbooks : public Records {
 protected:
  static Path fixture(const std::string& name) {
    return source_path("tests/fixtures/tables") / name;
  }

  // A workbook whose second sheet has these rows, and whose shared strings are these.
  Path book_with(const std::string& rows, const std::string& strings) const {
    put("book.xlsx", read_file(fixture("libreoffice.xlsx"), kLargestJsonFile));
    const std::map<std::string, std::string> parts = {
        {"xl/worksheets/sheet2.xml",
         "<x:worksheet><x:sheetData>" + rows + "</x:sheetData></x:worksheet>"},
        {"xl/sharedStrings.xml", strings}};
    zip_t* archive = zip_open(at("book.xlsx").c_str(), 0, nullptr);
    for (const auto& [name, xml] : parts) {
      const auto index =
          zip_file_add(archive, name.c_str(), zip_source_buffer(archive, xml.data(), xml.size(), 0),
                       ZIP_FL_OVERWRITE);
      zip_set_file_compression(archive, index, ZIP_CM_STORE, 0);
    }
    EXPECT_EQ(zip_close(archive), 0);
    return at("book.xlsx#Data");
  }
  static std::string row_of(Index first, Index second) {
    return fmt::format(R"(<row><c t="s"><v>{}</v></c><c t="s"><v>{}</v></c></row>)", first, second);
  }
  void expect_book_refusal(const std::string& name, const Words& words) const {
    expect_refusal("loramuon inspect tiny.json --set " + shell_word("data.train=" + name), words);
  }

  const std::string header_ = "<sst><si><t>prompt</t></si><si><t>answer</t></si>";
};

TEST_F(Workbooks, GiveTheExamplesOfTheSameSheetAsCsv) {
  const Words expected = examples_in(fixture("shown.csv"));
  ASSERT_GT(expected.size(), 30);
  for (const char* name : {"openpyxl.xlsx", "libreoffice.xlsx"})
    EXPECT_EQ(examples_in(fixture(name)), expected) << name;
}

TEST_F(Workbooks, ASheetCanBeNamedAndAFormulaGivesItsStoredValue) {
  EXPECT_EQ(examples_in(fixture("libreoffice.xlsx#sums #2")),
            (Words{"six sevens42$", "joinedAB$"}));
  expect_book_refusal(fixture("openpyxl.xlsx#Sums #2"), {"no stored value", "B2"});
  expect_book_refusal(fixture("openpyxl.xlsx#Other"), {R"("Cover", "Data", "Sums #2")"});
}

TEST_F(Workbooks, RichTextIsJoinedAndEscapesAreRead) {
  const Path book = book_with(row_of(0, 1) + row_of(2, 3),
                              header_ +
                                  "<si><r><t>a_x000D_\n</t></r><r><t>b</t></r><rPh><t>c</t></rPh></"
                                  "si><si><t>_x005F_x0031_</t></si></sst>");
  EXPECT_EQ(examples_in(book), Words{"a\nb\n_X0031_$"});
}

TEST_F(Workbooks, TextsThatWaitOnDiskComeBack) {
  constexpr Index kLength = SharedStrings::kBytesInMemory / 3;
  std::string strings = "<sst>";
  for (char letter = 'a'; letter < 'g'; ++letter)
    strings += "<si><t>" + std::string(kLength, letter) + "</t></si>";
  book_with("", strings + "</sst>");
  SharedStrings shared(ZipArchive(at("book.xlsx")), "xl/sharedStrings.xml");
  for (const Index index : {1, 5, 0, 3, 4})
    EXPECT_TRUE(shared.at(index) == std::string(kLength, static_cast<char>('a' + index))) << index;
}

TEST_F(Workbooks, WhatIsBrokenEncryptedOrTooLargeIsRefused) {
  expect_book_refusal(book_with(row_of(0, 1) + row_of(0, 9), header_ + "</sst>"),
                      {"a text that it does not have"});
  expect_book_refusal(
      book_with(row_of(0, 0), R"(<!DOCTYPE s [<!ENTITY a "b">]><sst><si><t>&a;</t></si></sst>)"),
      {"not the XML"});
  // The archive's directory has a part's unpacked size, 22 bytes before its name.
  std::string whole = read_file(fixture("openpyxl.xlsx"), kLargestJsonFile);
  put("cut.xlsx", whole.substr(0, whole.size() / 2));
  whole[whole.rfind("xl/worksheets/sheet2.xml") - 22 + 3] = 0x7f;
  put("large.xlsx", whole);
  put("locked.xlsx", "\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1");
  expect_book_refusal("cut.xlsx", {"damaged"});
  expect_book_refusal("large.xlsx", {"limit of 1073741824"});
  expect_book_refusal("locked.xlsx", {"encrypted"});
}

TEST(NumberFormats, DatesMayCountFrom1904AndOddFormatsShowTheNumber) {
  EXPECT_EQ(NumberFormat(builtin_number_format(14)).show(0, true), "1904-01-01");
  EXPECT_EQ(NumberFormat(builtin_number_format(22)).show(59.75), "1900-02-28 18:00");
  EXPECT_EQ(NumberFormat("yyyy").show(-1), "-1");
  EXPECT_EQ(NumberFormat("# ?/?").show(1.25), "1.25");
}

}  // namespace
}  // namespace loramuon
