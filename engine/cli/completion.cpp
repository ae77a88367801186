#include "engine/cli/completion.h"

#include <fmt/format.h>

#include "data/io/text.h"

namespace loramuon {
namespace {

// With spaces between them. CLI11 describes a choice as "TEXT:{a,b}".
std::string choices_of(const CLI::Option& option) {
  const std::string type = option.get_type_name();
  const std::size_t open = type.find('{');
  return open == std::string::npos
             ? ""
             : with_all(type.substr(open + 1, type.find('}') - open - 1), ",", " ");
}

// What it does not complete, the shell takes for a file's name.
std::string bash_script(const CLI::App& program) {
  std::string commands;
  std::string values;
  std::string options;
  for (const CLI::App* command : program.get_subcommands({})) {
    const std::string& name = command->get_name();
    commands += name + " ";
    std::string names;
    for (const CLI::Option* option : command->get_options()) {
      if (option->nonpositional()) names += option->get_name() + " ";
      if (const std::string choices = choices_of(*option); !choices.empty())
        values += fmt::format("    {}:{}:*) words='{}' ;;\n", name,
                              option->nonpositional() ? option->get_name() : name, choices);
    }
    options += fmt::format("    {}:*:-*) words='{}' ;;\n", name, names);
  }
  return fmt::format(R"(_loramuon() {{
  local words='' typed=${{COMP_WORDS[COMP_CWORD]}}
  case ${{COMP_WORDS[1]}}:${{COMP_WORDS[COMP_CWORD-1]}}:$typed in
{}{}  esac
  ((COMP_CWORD > 1)) || words='{}--help --version'
  COMPREPLY=($(compgen -W "$words" -- "$typed"))
}}
complete -o default -F _loramuon loramuon
)",
                     values, options, commands);
}

std::string fish_script(const CLI::App& program) {
  const auto described = [](const auto* item) {
    return with_all(item->get_description(), "'", "\\'");
  };
  std::string script;
  for (const CLI::App* command : program.get_subcommands({})) {
    script += fmt::format("complete -c loramuon -f -n __fish_use_subcommand -a {} -d '{}'\n",
                          command->get_name(), described(command));
    for (const CLI::Option* option : command->get_options()) {
      const std::string choices = choices_of(*option);
      if (option->get_positional() && choices.empty()) continue;
      script += fmt::format("complete -c loramuon -n '__fish_seen_subcommand_from {}' -d '{}'",
                            command->get_name(), described(option));
      if (option->nonpositional())
        script +=
            " -l " + option->get_single_name() + (option->get_expected_min() > 0 ? " -r" : "");
      script += choices.empty() ? "\n" : fmt::format(" -f -a '{}'\n", choices);
    }
  }
  return script;
}

}  // namespace

std::string completion_script(const CLI::App& program, const std::string& shell) {
  if (shell == "fish") return fish_script(program);
  return (shell == "zsh" ? "autoload -Uz bashcompinit && bashcompinit\n" : "") +
         bash_script(program);
}

}  // namespace loramuon
