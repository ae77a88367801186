// Scripts for a shell's Tab key, made from the description of the command line.
#pragma once

#include <CLI/CLI.hpp>
#include <string>

namespace loramuon {

// For bash, zsh or fish.
std::string completion_script(const CLI::App& program, const std::string& shell);

}  // namespace loramuon
