#pragma once

#include <memory>
#include <string>
#include <vector>

#include "data/io/error.h"

namespace loramuon {

// A template that cannot go on. Whoever knows the file and the line adds them.
struct ValueError : std::runtime_error {
  template <class... Args>
  explicit ValueError(fmt::format_string<Args...> format, Args&&... args)
      : runtime_error(fmt::format(format, std::forward<Args>(args)...)) {}
};

// An immutable value, which behaves as Python's does. Unlike Json it keeps the order of keys.
class Value {
 public:
  enum class Kind : std::uint8_t {
    undefined,
    none,
    boolean,
    integer,
    real,
    text,
    list,
    tuple,
    dict,
    generator,  // a list that is always true and has no length
    object,
    macro,
    method  // the template interpreter's own, known by `integer()`
  };
  using Items = std::vector<Value>;
  static constexpr Index kLargest = Index{1} << 26;  // bytes, with all that it holds
  static constexpr Index kDeepest = 80;

  Value() = default;
  // NOLINTBEGIN(google-explicit-constructor)
  Value(bool truth) : kind_(Kind::boolean), integer_(truth ? 1 : 0) {}
  Value(Index integer) : kind_(Kind::integer), integer_(integer) {}
  Value(std::string text);
  Value(const char* text) : Value(std::string(text)) {}
  // NOLINTEND(google-explicit-constructor)
  static Value none() { return handle(Kind::none, 0); }
  // `spelling` is how a file wrote it.
  static Value real(double number, std::string spelling = "");
  static Value list(Items items, Kind kind = Kind::list);
  // The keys must differ.
  static Value dict(Items keys, Items values);
  static Value handle(Kind kind, Index which);
  // With a name for messages.
  static Value undefined(std::string name);
  // Jinja's `safe` text, which escapes any other text that is added to it.
  static Value markup(std::string text);
  static void require_size(double bytes);

  Kind kind() const { return kind_; }
  bool is(Kind kind) const { return kind_ == kind; }
  bool is_text() const { return is(Kind::text); }
  bool is_markup() const { return is_text() && integer_ != 0; }
  bool is_dict() const { return is(Kind::dict); }
  bool is_list() const { return is(Kind::list) || is(Kind::tuple); }
  bool is_whole() const { return is(Kind::integer) || is(Kind::boolean); }
  bool is_number() const { return is_whole() || is(Kind::real); }
  bool is_null() const { return is(Kind::undefined) || is(Kind::none); }

  Index integer() const { return integer_; }
  double number() const { return is(Kind::real) ? real_ : static_cast<double>(integer_); }
  const std::string& text() const { return content().text; }
  const Items& items() const { return content().items; }  // a dict's values
  const Items& keys() const { return content().keys; }
  Index bytes() const { return content().bytes; }

  // Of a dict; undefined if it is missing.
  const Value& get(std::string_view key) const;
  const Value* find(const Value& key) const;
  Value with(const Value& key, Value value) const;

  bool truth() const;
  const char* type_name() const;
  bool operator==(const Value& other) const;
  bool operator<(const Value& other) const;

 private:
  struct Content {
    std::string text;
    Items items, keys;
    Index bytes, depth;
  };
  Value(Kind kind, Content content);
  const Content& content() const {
    static const Content nothing{};
    return content_ ? *content_ : nothing;
  }

  Kind kind_ = Kind::undefined;
  Index integer_ = 0;
  double real_ = 0;
  std::shared_ptr<const Content> content_;
};

// As Python's dict.update. Null stands for an empty dict.
Value updated(const Value& dict, const Value& changes);

}  // namespace loramuon
