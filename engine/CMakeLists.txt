find_package(CLI11 REQUIRED)
find_package(Threads REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS */*.cpp)
file(GLOB commands CONFIGURE_DEPENDS cli/*.cpp)
list(REMOVE_ITEM sources ${commands})

add_library(loramuon_engine STATIC ${sources})
target_link_libraries(loramuon_engine PUBLIC loramuon_model loramuon_optim loramuon_data
  PRIVATE Threads::Threads)

add_executable(loramuon ${commands})
target_link_libraries(loramuon PRIVATE loramuon_engine CLI11::CLI11)
target_compile_definitions(loramuon PRIVATE LORAMUON_VERSION="${PROJECT_VERSION}")
set_target_properties(loramuon PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})

# No time is spent in this folder's code, and much in compiling its JSON templates: do that once.
foreach(target loramuon_engine loramuon)
  target_compile_options(${target} PRIVATE $<$<CONFIG:Release>:-O1>)
  set_target_properties(${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
endforeach()
