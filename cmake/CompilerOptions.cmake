# Warnings, sanitizers and libraries that every target shares.
add_library(loramuon_options INTERFACE)
target_include_directories(loramuon_options INTERFACE ${PROJECT_SOURCE_DIR})
target_link_libraries(loramuon_options INTERFACE fmt::fmt)

# Operations are built with designated initializers that leave optional tensors out.
set(warnings -Wall -Wextra -Wshadow -Wno-missing-field-initializers)
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU AND CMAKE_CXX_COMPILER_VERSION VERSION_GREATER_EQUAL 13)
  list(APPEND warnings -Wno-dangling-reference)  # it fires on every lookup by a temporary key
endif()
if(LORAMUON_WERROR)
  list(APPEND warnings -Werror)
endif()
target_compile_options(loramuon_options INTERFACE "$<$<COMPILE_LANGUAGE:CXX>:${warnings}>")

if(LORAMUON_SANITIZE OR LORAMUON_FUZZ)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -fno-sanitize=vptr)
  add_link_options(-fsanitize=address,undefined)
endif()
if(LORAMUON_FUZZ)
  add_compile_options(-fsanitize=fuzzer-no-link)
endif()

# The sanitize preset compiles without optimization, except for the code that tests spend their time
# in. Its loops stay rolled up, since Clang takes minutes over a checked and unrolled register tile.
function(optimize_under_sanitizers target)
  if(CMAKE_BUILD_TYPE STREQUAL Sanitize AND CMAKE_CXX_COMPILER_ID STREQUAL Clang)
    target_compile_options(${target} PRIVATE
      -O1 -fno-unroll-loops -mllvm -pragma-unroll-threshold=0 -Wno-pass-failed)
  endif()
endfunction()
