#include "data/chat/jinja_parser.h"

#include <algorithm>
#include <array>

#include "data/chat/jinja_lexer.h"

namespace loramuon::jinja {
namespace {

class Parser {
 public:
  Parser(std::string_view source, const std::string& name)
      : lexemes_(lex(source, name)), name_(name) {}

  // Up to a statement that begins with one of `ends`, or with none to the template's end.
  Node block(std::initializer_list<std::string_view> ends) {
    const Nesting nesting(*this);
    std::vector<Node> statements;
    while (peek().kind != Lexeme::Kind::end) {
      const Lexeme& first = take();
      if (first.kind == Lexeme::Kind::text) {
        statements.push_back(make(Kind::print, "", literal(first.text)));
      } else if (first.kind == Lexeme::Kind::open_print) {
        statements.push_back(make(Kind::print, "", expressions()));
        close();
      } else if (std::ranges::find(ends, peek().text) != ends.end()) {
        return make(Kind::block, "", std::move(statements));
      } else {
        statements.push_back(statement());
      }
    }
    if (ends.size() > 0) fail(fmt::format("{{% {} %}} is missing", ends.end()[-1]));
    return make(Kind::block, "", std::move(statements));
  }

 private:
  using Kind = Node::Kind;
  using Nodes = std::vector<Node>;

  struct Nesting {
    explicit Nesting(Parser& of) : parser(of) { parser.require_depth(++parser.nesting_); }
    ~Nesting() { --parser.nesting_; }
    Parser& parser;
  };

  [[noreturn]] void fail(const std::string& reason) const {
    throw DataError("{}: line {}: {}", name_, peek().line, reason);
  }
  [[noreturn]] void fail_expecting(std::string_view what) const {
    fail(fmt::format("expected {}, not {}", what, peek().text));
  }
  void require_depth(Index depth) const {
    if (depth > kDeepestSyntax)
      fail(fmt::format("nesting is deeper than the limit of {}", kDeepestSyntax));
  }
  const Lexeme& peek(std::size_t ahead = 0) const {
    return lexemes_[std::min(next_ + ahead, lexemes_.size() - 1)];
  }
  const Lexeme& take() { return lexemes_[std::min(next_++, lexemes_.size() - 1)]; }
  bool sees(std::string_view word, std::size_t ahead = 0) const {
    return peek(ahead).text == word && peek(ahead).kind != Lexeme::Kind::text;
  }
  bool skip(std::string_view word) {
    const bool seen = sees(word);
    if (seen) ++next_;
    return seen;
  }
  void expect(std::string_view word) {
    if (!skip(word)) fail_expecting(word);
  }
  void close() {
    if (peek().kind != Lexeme::Kind::close) fail_expecting("the end of the tag");
    ++next_;
  }
  std::string identifier() {
    if (peek().kind != Lexeme::Kind::name) fail_expecting("a name");
    return take().text;
  }

  Node make(Kind kind, std::string name, Nodes parts) const {
    Node node{kind,
              std::move(name),
              std::move(parts),
              {},
              lexemes_[std::clamp<std::size_t>(next_, 1, lexemes_.size()) - 1].line};
    for (const Node& part : node.parts) node.depth = std::max(node.depth, part.depth + 1);
    require_depth(node.depth);
    return node;
  }
  template <class... Rest>
  Node make(Kind kind, std::string name, Node first, Rest... rest) const {
    Nodes parts;
    parts.push_back(std::move(first));
    (parts.push_back(std::move(rest)), ...);
    return make(kind, std::move(name), std::move(parts));
  }
  Node literal(Value value) const {
    Node node = make(Kind::literal, "", Nodes());
    node.value = std::move(value);
    return node;
  }

  // ---- Statements, after their {% ----

  Node statement() {
    const std::string word = identifier();
    if (word == "if") return branches();
    if (word == "for") return loop();
    if (word == "set") return assignment();
    if (word == "macro") return macro();
    if (word == "generation") return make(Kind::print, "", captured("endgeneration"));
    if (word == "filter") {
      Node applied = filter({});
      applied.parts.front() = captured("endfilter");
      return make(Kind::print, "", make(Kind::filter, applied.name, std::move(applied.parts)));
    }
    if (word != "break" && word != "continue")
      fail(fmt::format("{{% {} %}} is not supported here", word));
    close();
    return make(Kind::jump, word, Nodes());
  }

  Node body_until(std::string_view end) {
    close();
    Node body = block({end});
    expect(end);
    close();
    return body;
  }
  Node captured(std::string_view end) { return make(Kind::capture, "", body_until(end)); }

  Node branches() {
    Nodes parts;
    do {
      parts.push_back(expressions());
      skip(":");
      close();
      parts.push_back(block({"elif", "else", "endif"}));
    } while (skip("elif"));
    if (skip("else")) {
      parts.push_back(literal(true));
      parts.push_back(body_until("endif"));
    } else {
      expect("endif");
      close();
    }
    return make(Kind::branches, "", std::move(parts));
  }

  Node loop() {
    Nodes parts;
    parts.push_back(tuple_of(&Parser::primary));
    expect("in");
    parts.push_back(tuple_of(&Parser::disjunction));
    parts.push_back(skip("if") ? expression() : Node());
    if (sees("recursive")) fail("a recursive loop is not supported");
    close();
    parts.push_back(block({"else", "endfor"}));
    if (take().text == "else") {
      parts.push_back(body_until("endfor"));
    } else {
      close();
      parts.emplace_back();
    }
    return make(Kind::loop, "", std::move(parts));
  }

  Node assignment() {
    Node target = tuple_of(&Parser::postfix);
    if (!skip("=")) return make(Kind::assignment, "", std::move(target), captured("endset"));
    Node value = expressions();
    close();
    return make(Kind::assignment, "", std::move(target), std::move(value));
  }

  Node macro() {
    const std::string name = identifier();
    Nodes parts(1);
    expect("(");
    until(")", [&] {
      const std::string parameter = identifier();
      parts.push_back(make(Kind::keyword, parameter, skip("=") ? expression() : Node()));
    });
    parts.front() = body_until("endmacro");
    return make(Kind::macro, name, std::move(parts));
  }

  // ---- Expressions, from the loosest binding to the tightest ----

  template <class Read>
  void until(std::string_view end, const Read& read) {
    while (!skip(end)) {
      read();
      if (!sees(end)) expect(",");
    }
  }

  Node tuple_of(Node (Parser::*read)()) {
    Nodes items;
    items.push_back((this->*read)());
    if (!sees(",")) return std::move(items.front());
    while (skip(",") && !sees(")") && peek().kind != Lexeme::Kind::close)
      items.push_back((this->*read)());
    return make(Kind::tuple, "", std::move(items));
  }
  Node expressions() { return tuple_of(&Parser::expression); }

  Node expression() {
    const Nesting nesting(*this);
    Node node = disjunction();
    while (skip("if")) {
      Node condition = disjunction();
      node = make(Kind::choice, "", std::move(condition), std::move(node),
                  skip("else") ? expression() : Node());
    }
    return node;
  }

  Node chain(std::initializer_list<std::string_view> operators, Node (Parser::*read)()) {
    Node node = (this->*read)();
    while (std::ranges::any_of(operators, [&](std::string_view word) { return sees(word); })) {
      const std::string word = take().text;
      node = make(Kind::binary, word, std::move(node), (this->*read)());
    }
    return node;
  }
  Node disjunction() { return chain({"or"}, &Parser::conjunction); }
  Node conjunction() { return chain({"and"}, &Parser::negation); }
  Node negation() {
    if (!skip("not")) return comparison();
    const Nesting nesting(*this);
    return make(Kind::unary, "not", negation());
  }
  bool sees_comparison() const {
    constexpr std::array kWords = {"==", "!=", "<", "<=", ">", ">=", "in"};
    return std::ranges::any_of(kWords, [&](const char* word) { return sees(word); }) ||
           (sees("not") && sees("in", 1));
  }
  Node comparison() {
    Node first = sum();
    if (!sees_comparison()) return first;
    Nodes parts;
    parts.push_back(std::move(first));
    while (sees_comparison()) {
      const std::string word = skip("not") ? "not " + take().text : take().text;
      parts.push_back(make(Kind::unary, word, sum()));
    }
    return make(Kind::chain, "", std::move(parts));
  }
  Node sum() { return chain({"+", "-"}, &Parser::concatenation); }
  Node concatenation() { return chain({"~"}, &Parser::product); }
  Node product() { return chain({"*", "/", "//", "%"}, &Parser::power); }
  Node power() { return chain({"**"}, &Parser::filtered); }

  Node filtered() {
    Node node = signed_value();
    while (sees("|") || sees("is"))
      node = take().text == "|" ? filter(std::move(node)) : test(std::move(node));
    return node;
  }
  Node signed_value() {
    if (!sees("-") && !sees("+")) return postfix();
    const Nesting nesting(*this);
    const std::string sign = take().text;
    return make(Kind::unary, sign, signed_value());
  }
  Node filter(Node operand) {
    const std::string name = identifier();
    return with_arguments(Kind::filter, name, std::move(operand));
  }
  Node test(Node operand) {
    const bool negated = skip("not");
    const std::string name = identifier();
    const bool has_bare_argument =
        peek().kind == Lexeme::Kind::literal || sees("[") || sees("{") ||
        (peek().kind == Lexeme::Kind::name && !sees("else") && !sees("or") && !sees("and"));
    Node node = has_bare_argument ? make(Kind::test, name, std::move(operand), postfix())
                                  : with_arguments(Kind::test, name, std::move(operand));
    return negated ? make(Kind::unary, "not", std::move(node)) : std::move(node);
  }
  Node with_arguments(Kind kind, const std::string& name, Node first) {
    Nodes parts;
    parts.push_back(std::move(first));
    if (skip("(")) {
      until(")", [&] {
        if (skip("**")) return parts.push_back(make(Kind::keyword, "**", expression()));
        if (peek().kind != Lexeme::Kind::name || !sees("=", 1))
          return parts.push_back(expression());
        const std::string keyword = identifier();
        expect("=");
        parts.push_back(make(Kind::keyword, keyword, expression()));
      });
    }
    return make(kind, name, std::move(parts));
  }

  Node postfix() {
    for (Node node = primary();;) {
      if (sees("(")) {
        node = with_arguments(Kind::call, "", std::move(node));
      } else if (skip("[")) {
        node = subscript(std::move(node));
      } else if (!skip(".")) {
        return node;
      } else if (peek().value.is_whole()) {
        node = make(Kind::item, "", std::move(node), literal(take().value));
      } else {
        const std::string name = identifier();
        node = make(Kind::attribute, name, std::move(node));
      }
    }
  }
  Node subscript(Node object) {
    Nodes parts;
    parts.push_back(std::move(object));
    do {
      parts.push_back(sees(":") || sees("]") ? Node() : expression());
    } while (parts.size() < 4 && skip(":"));
    expect("]");
    const bool is_slice = parts.size() > 2;
    parts.resize(is_slice ? 4 : 2);
    return make(is_slice ? Kind::slice : Kind::item, "", std::move(parts));
  }

  Node primary() {
    if (peek().kind == Lexeme::Kind::literal) {
      if (!peek().value.is_text()) return literal(take().value);
      std::string text;
      while (peek().value.is_text()) text += take().value.text();
      return literal(text);
    }
    if (skip("true") || skip("True")) return literal(true);
    if (skip("false") || skip("False")) return literal(false);
    if (skip("none") || skip("None")) return literal(Value::none());
    Nodes items;
    if (skip("(")) {
      Node inner = sees(")") ? make(Kind::tuple, "", Nodes()) : expressions();
      expect(")");
      return inner;
    }
    if (skip("[")) {
      until("]", [&] { items.push_back(expression()); });
      return make(Kind::list, "", std::move(items));
    }
    if (skip("{")) {
      until("}", [&] {
        items.push_back(expression());
        expect(":");
        items.push_back(expression());
      });
      return make(Kind::dict, "", std::move(items));
    }
    const std::string name = identifier();
    return make(Kind::variable, name, Nodes());
  }

  std::vector<Lexeme> lexemes_;
  const std::string& name_;
  std::size_t next_ = 0;
  Index nesting_ = 0;
};

}  // namespace

Node parse(std::string_view source, const std::string& name) {
  return Parser(source, name).block({});
}

}  // namespace loramuon::jinja
