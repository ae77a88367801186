#pragma once

#include "data/chat/value.h"

namespace loramuon::jinja {

constexpr Index kDeepestSyntax = 150;

// An expression or a statement. The comments name what `name` and `parts` hold.
struct Node {
  enum class Kind : std::uint8_t {
    absent,
    literal,
    variable,  // name
    list,
    tuple,      // items
    dict,       // key, value, ...
    attribute,  // name; object
    item,       // object, key
    slice,      // object, start, stop, step
    call,       // function, arguments
    filter,
    test,     // name; operand, arguments
    keyword,  // name, or ** for a dict of them; its argument or default
    unary,
    binary,  // operator; operands
    chain,   // the first operand, then each further comparison as a unary
    choice,  // condition, then, else

    block,       // statements
    print,       // value
    branches,    // condition, block, ...
    loop,        // target, items, condition, block, else block
    assignment,  // target, value
    capture,     // block, whose output is its value
    macro,       // name; block, keywords
    jump,        // "break" or "continue"
  };
  Kind kind = Kind::absent;
  std::string name;
  std::vector<Node> parts;
  Value value;
  Index line = 0, depth = 0;

  explicit operator bool() const { return kind != Kind::absent; }
};

// Returns a block.
Node parse(std::string_view source, const std::string& name);

}  // namespace loramuon::jinja
