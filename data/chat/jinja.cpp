#include "data/chat/jinja.h"

#include <span>

#include <array>
#include <ctime>

#include "data/chat/jinja_filters.h"
#include "data/chat/jinja_methods.h"
#include "data/chat/jinja_operators.h"
#include "data/chat/python_text.h"

namespace loramuon::jinja {
namespace {

constexpr Index kBytesInAStep = 32;
constexpr Index kLongestRange = 100'000;

std::string formatted_date(const std::string& date, const std::string& pattern) {
  std::tm day{};
  strptime(date.c_str(), "%Y-%m-%d", &day);
  std::array<char, 256> text{};
  return {text.data(), std::strftime(text.data(), text.size(), pattern.c_str(), &day)};
}

Value range_of(const Value::Items& bounds) {
  if (bounds.empty() || bounds.size() > 3) throw ValueError("range takes one to three integers");
  const Index stop = integer_of(bounds[bounds.size() > 1 ? 1 : 0]);
  const Index step = bounds.size() > 2 ? integer_of(bounds[2]) : 1;
  Value::Items items;
  for (Index i = bounds.size() > 1 ? integer_of(bounds[0]) : 0; step >= 0 ? i < stop : i > stop;
       i += step) {
    if (std::ssize(items) == kLongestRange)
      throw ValueError("a range is longer than the limit of {}", kLongestRange);
    items.emplace_back(i);
  }
  return Value::list(std::move(items));
}

// One rendering.
class Interpreter {
 public:
  Interpreter(const Value& variables, const std::string& date)
      : variables_(variables), date_(date) {}

  Index line() const { return line_; }

  std::string output_of(const Node& block, std::size_t parent_scope) {
    std::string outer = std::exchange(output_, "");
    scopes_.push_back({parent_scope});
    run(block);
    scopes_.pop_back();
    return std::exchange(output_, std::move(outer));
  }

 private:
  using Kind = Node::Kind;
  enum class Flow : std::uint8_t { onwards, next_turn, out_of_loop };

  struct Scope {
    std::size_t parent;  // the outermost is its own
    std::vector<std::pair<std::string_view, Value>> variables;
  };
  struct Macro {
    const Node* definition;
    std::size_t scope;
  };
  // A namespace, or the `loop` of a loop.
  struct Object {
    Value members;
    Value items;
    Index turn = -1;
  };
  struct Step {
    Step(Interpreter& of, const Node& node) : interpreter(of) {
      if (node) interpreter.line_ = node.line;
      interpreter.spend(1);
      if (++interpreter.depth_ > Template::kDeepestCalls)
        throw ValueError("calls are nested deeper than the limit of {}", Template::kDeepestCalls);
    }
    ~Step() { --interpreter.depth_; }
    Interpreter& interpreter;
  };

  void spend(Index steps) {
    if ((steps_ += steps) > Template::kMostSteps)
      throw ValueError("it takes more than the limit of {} steps", Template::kMostSteps);
  }
  // Work on a value takes time by its size.
  Value paid(Value value) {
    spend(value.bytes() / kBytesInAStep);
    return value;
  }

  // ---- Statements ----

  Flow run(const Node& node) {
    const Step step(*this, node);
    switch (node.kind) {
      case Kind::block:
        for (const Node& statement : node.parts) {
          if (const Flow flow = run(statement); flow != Flow::onwards) return flow;
        }
        break;
      case Kind::print: {
        const std::string text = to_string(paid(evaluate(node.parts[0])));
        Value::require_size(static_cast<double>((output_ += text).size()));
        break;
      }
      case Kind::branches:
        for (std::size_t i = 0; i < node.parts.size(); i += 2) {
          if (evaluate(node.parts[i]).truth()) return run(node.parts[i + 1]);
        }
        break;
      case Kind::loop:
        return run_loop(node);
      case Kind::assignment:
        assign(node.parts[0], evaluate(node.parts[1]));
        break;
      case Kind::macro:
        macros_.push_back({&node, scopes_.size() - 1});
        define(node.name, Value::handle(Value::Kind::macro, std::ssize(macros_) - 1));
        break;
      case Kind::jump:
        return node.name == "break" ? Flow::out_of_loop : Flow::next_turn;
      default:
        break;
    }
    return Flow::onwards;
  }

  Flow run_loop(const Node& node) {
    const auto in_turn = [&](const Value& item, const auto& work) {
      scopes_.push_back({scopes_.size() - 1});
      assign(node.parts[0], item);
      const bool result = work();
      scopes_.pop_back();
      return result;
    };
    Value::Items items = elements_of(evaluate(node.parts[1]));
    spend(std::ssize(items));
    if (const Node& condition = node.parts[2]) {
      std::erase_if(items, [&](const Value& item) {
        return !in_turn(item, [&] { return evaluate(condition).truth(); });
      });
    }
    if (items.empty()) return run(node.parts[4]);
    const Value loop = new_object({{}, Value::list(items)});
    for (const Value& item : items) {
      ++objects_[loop.integer()].turn;
      const bool ends = in_turn(item, [&] {
        define("loop", loop);
        return run(node.parts[3]) == Flow::out_of_loop;
      });
      if (ends) break;
    }
    objects_[loop.integer()].items = {};
    return Flow::onwards;
  }

  void define(std::string_view name, const Value& value) {
    auto& variables = scopes_.back().variables;
    spend(std::ssize(variables) / kBytesInAStep);
    for (auto& variable : variables) {
      if (variable.first != name) continue;
      variable.second = value;
      return;
    }
    variables.emplace_back(name, value);
  }

  void assign(const Node& target, const Value& value) {
    if (target.kind == Kind::variable) return define(target.name, value);
    if (target.kind == Kind::tuple) {
      const Value::Items items = elements_of(value);
      if (items.size() != target.parts.size())
        throw ValueError("cannot unpack {} values into {} names", items.size(),
                         target.parts.size());
      for (std::size_t i = 0; i < items.size(); ++i) assign(target.parts[i], items[i]);
      return;
    }
    const Value owner = target.kind == Kind::attribute ? evaluate(target.parts[0]) : Value();
    if (!owner.is(Value::Kind::object))
      throw ValueError("only a name, or a member of a namespace, can be set");
    Value& members = objects_[owner.integer()].members;
    spend(std::ssize(members.keys()));
    members = members.with(target.name, value);
  }

  // ---- Expressions ----

  Value evaluate(const Node& node) {
    const Step step(*this, node);
    const auto part = [&](std::size_t i) { return evaluate(node.parts[i]); };
    switch (node.kind) {
      case Kind::literal:
        return node.value;
      case Kind::variable:
        return look_up(node.name);
      case Kind::list:
      case Kind::tuple:
        return Value::list(arguments_of(node, 0).positional,
                           node.kind == Kind::list ? Value::Kind::list : Value::Kind::tuple);
      case Kind::dict:
        return dict_of(node);
      case Kind::attribute:
        return member_of(part(0), node.name);
      case Kind::choice:
        return part(part(0).truth() ? 1 : 2);
      case Kind::chain:
        return compare(node);
      case Kind::capture:
        return output_of(node.parts[0], scopes_.size() - 1);
      case Kind::call:
        return call(node);
      case Kind::unary:
        return node.name == "not" ? !part(0).truth() : apply_operator(node.name, Index{0}, part(0));
      case Kind::absent:
        return {};
      default:
        return operate(node, part(0));
    }
  }

  // a < b < c is a < b and b < c, with b evaluated once.
  Value compare(const Node& node) {
    Value left = evaluate(node.parts[0]);
    for (const Node& link : std::span(node.parts).subspan(1)) {
      const Value right = evaluate(link.parts[0]);
      line_ = link.line;
      spend((left.bytes() + right.bytes() * (1 + std::ssize(left.items()) / 16)) / kBytesInAStep);
      if (!apply_operator(link.name, left, right).truth()) return false;
      left = right;
    }
    return true;
  }

  Value operate(const Node& node, const Value& first) {
    if (node.kind == Kind::binary && (node.name == "and" || node.name == "or")) {
      return first.truth() == (node.name == "or") ? first : evaluate(node.parts[1]);
    }
    CallArguments arguments = arguments_of(node, 1);
    Value::Items& rest = arguments.positional;
    line_ = node.line;
    if (node.kind == Kind::item) {
      spend(first.is_text() ? first.bytes() / 8 : std::ssize(first.keys()) / 4);
      return rest[0].is_text() && first.is(Value::Kind::object) ? member_of(first, rest[0].text())
                                                                : item_of(first, rest[0]);
    }
    if (node.kind == Kind::slice) {
      spend(first.is_text() ? first.bytes() / 8 : std::ssize(first.items()));
      for (std::size_t i = 0; i < rest.size(); ++i) {
        if (!node.parts[i + 1]) rest[i] = Value::none();
      }
      return slice_of(first, rest[0], rest[1], rest[2]);
    }
    if (node.kind == Kind::test && rest.empty()) return apply_test(node.name, first, arguments);
    if (node.name == "length" && first.is_list()) return std::ssize(first.items());
    pay_for(first, arguments);
    if (node.kind == Kind::binary) return paid(apply_operator(node.name, first, rest[0]));
    return node.kind == Kind::test ? apply_test(node.name, first, arguments)
                                   : paid(apply_filter(node.name, first, arguments));
  }

  // A filter may take its arguments to each item.
  void pay_for(const Value& first, const CallArguments& arguments) {
    Index bytes = arguments.keywords.bytes();
    for (const Value& argument : arguments.positional) bytes += argument.bytes();
    spend((first.bytes() + bytes * (1 + std::ssize(first.items()) / 16)) / kBytesInAStep);
  }

  Value look_up(const std::string& name) {
    for (std::size_t scope = scopes_.size() - 1;; scope = scopes_[scope].parent) {
      spend(std::ssize(scopes_[scope].variables) / kBytesInAStep);
      for (const auto& [known, value] : scopes_[scope].variables) {
        if (known == name) return value;
      }
      if (scope == 0) break;
    }
    if (const Value& given = variables_.get(name); !given.is(Value::Kind::undefined)) return given;
    if (name == "varargs" || name == "kwargs" || name == "caller")
      throw ValueError("{} is not supported", name);
    const bool is_function = name == "raise_exception" || name == "strftime_now" ||
                             name == "namespace" || name == "range" || name == "dict";
    return is_function ? Value::handle(Value::Kind::method, 0) : Value::undefined(name);
  }

  Value dict_of(const Node& node) {
    const Value::Items parts = arguments_of(node, 0).positional;
    Value dict = Value::dict({}, {});
    for (std::size_t i = 0; i < parts.size(); i += 2) {
      spend(static_cast<Index>(i));
      dict = dict.with(parts[i], parts[i + 1]);
    }
    return dict;
  }

  Value new_object(Object object) {
    spend(kBytesInAStep);
    objects_.push_back(std::move(object));
    return Value::handle(Value::Kind::object, std::ssize(objects_) - 1);
  }

  Value member_of(const Value& owner, const std::string& name) {
    spend(std::ssize(owner.keys()) / 4);
    if (!owner.is(Value::Kind::object)) return attribute_of(owner, name);
    const auto& [members, items, turn] = objects_[owner.integer()];
    if (turn < 0)
      return members.get(name).is(Value::Kind::undefined) ? Value::undefined(name)
                                                          : members.get(name);
    const Index length = std::ssize(items.items());
    if (name == "index0" || name == "index") return turn + (name == "index" ? 1 : 0);
    if (name == "revindex0" || name == "revindex")
      return length - turn - (name == "revindex" ? 0 : 1);
    if (name == "first" || name == "last") return turn == (name == "first" ? 0 : length - 1);
    if (name == "length") return length;
    if (name == "previtem") return turn > 0 ? item_of(items, turn - 1) : Value::undefined(name);
    if (name == "nextitem") return item_of(items, turn + 1);
    throw ValueError("loop.{} is not supported", name);
  }

  CallArguments arguments_of(const Node& node, std::size_t first) {
    CallArguments arguments;
    for (std::size_t i = first; i < node.parts.size(); ++i) {
      const Node& part = node.parts[i];
      if (part.kind == Kind::keyword && part.name == "**") {
        const Value more = evaluate(part.parts[0]);
        if (!more.is_dict() || !std::ranges::all_of(more.keys(), &Value::is_text))
          throw ValueError("** needs a dict with strings as keys");
        spend(std::ssize(more.keys()) *
              (std::ssize(more.keys()) + std::ssize(arguments.keywords.keys())));
        arguments.keywords = updated(arguments.keywords, more);
      } else if (part.kind == Kind::keyword) {
        spend(static_cast<Index>(i));
        arguments.keywords = arguments.keywords.with(part.name, evaluate(part.parts[0]));
      } else {
        arguments.positional.push_back(evaluate(part));
      }
    }
    return arguments;
  }

  Value call(const Node& node) {
    const Node& callee = node.parts[0];
    const bool is_method = callee.kind == Kind::attribute;
    const Value subject = evaluate(is_method ? callee.parts[0] : callee);
    const CallArguments arguments = arguments_of(node, 1);
    line_ = node.line;
    if (is_method) {
      pay_for(subject, arguments);
      return paid(call_method(subject, callee.name, arguments));
    }
    if (subject.is(Value::Kind::macro)) return call_macro(macros_[subject.integer()], arguments);
    if (callee.name == "raise_exception")
      throw ValueError("the template refuses: {:.300}", to_string(arguments.get(0, "message")));
    if (callee.name == "strftime_now")
      return formatted_date(date_, text_of(arguments.get(0, "format")));
    if (callee.name == "range") return paid(range_of(arguments.positional));
    if (callee.name != "namespace" && callee.name != "dict")
      throw ValueError("the function {} is not supported", callee.name);
    Value members = arguments.get(0, "", Value::dict({}, {}));
    if (!members.is_dict())
      throw ValueError("{} of {} is not supported", callee.name, members.type_name());
    for (const Value& key : arguments.keywords.keys()) {
      spend(std::ssize(members.keys()));
      members = members.with(key, arguments.keywords.get(key.text()));
    }
    return callee.name == "dict" ? members : new_object({members});
  }

  Value call_macro(Macro macro, const CallArguments& arguments) {
    const std::vector<Node>& parts = macro.definition->parts;
    if (arguments.positional.size() >= parts.size())
      throw ValueError("{} is given too many arguments", macro.definition->name);
    scopes_.push_back({std::min(macro.scope, scopes_.size() - 1)});
    for (std::size_t i = 1; i < parts.size(); ++i) {
      const Value* named = arguments.keywords.find(parts[i].name);
      const bool is_given = i <= arguments.positional.size();
      define(parts[i].name, is_given           ? arguments.positional[i - 1]
                            : named != nullptr ? *named
                                               : evaluate(parts[i].parts[0]));
    }
    Value output = output_of(parts[0], scopes_.size() - 1);
    scopes_.pop_back();
    return output;
  }

  const Value& variables_;
  const std::string& date_;
  std::vector<Scope> scopes_;
  std::vector<Macro> macros_;
  std::vector<Object> objects_;
  std::string output_;
  Index line_ = 1, steps_ = 0, depth_ = 0;
};

}  // namespace

Template::Template(std::string_view source, std::string name) : name_(std::move(name)) {
  if (std::ssize(source) > kLargestSource)
    throw DataError("{} is over the limit of {} bytes", name_, kLargestSource);
  root_ = parse(source, name_);
}

std::string Template::render(const Value& variables, const std::string& date) const {
  Interpreter interpreter(variables, date);
  try {
    return interpreter.output_of(root_, 0);
  } catch (const ValueError& error) {
    throw DataError("{}: line {}: {}", name_, interpreter.line(), error.what());
  }
}

}  // namespace loramuon::jinja
