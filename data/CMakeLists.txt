find_package(nlohmann_json 3.10 REQUIRED)
find_package(ICU REQUIRED COMPONENTS uc i18n)
find_package(spdlog REQUIRED)
find_package(ZLIB REQUIRED)
find_library(ZSTD_LIBRARY zstd REQUIRED)
find_package(CURL REQUIRED)
find_package(OpenSSL REQUIRED COMPONENTS Crypto)
find_library(XXHASH_LIBRARY xxhash REQUIRED)
# For Parquet's codecs, and for the zip archive and the XML of a workbook.
foreach(name IN ITEMS snappy lz4 brotlidec zip expat)
  find_library(${name}_LIBRARY ${name} REQUIRED)
  list(APPEND format_libraries ${${name}_LIBRARY})
endforeach()
# A built spdlog may need a newer C++ runtime than a portable wheel can count on.
set(spdlog_target $<IF:$<BOOL:${SKBUILD}>,spdlog::spdlog_header_only,spdlog::spdlog>)

file(GLOB sources CONFIGURE_DEPENDS */*.cpp)
add_library(loramuon_data STATIC ${sources})
target_link_libraries(loramuon_data PUBLIC loramuon_numbers nlohmann_json::nlohmann_json
  PRIVATE ${spdlog_target} ICU::uc ICU::i18n CURL::libcurl OpenSSL::Crypto ZLIB::ZLIB
          ${ZSTD_LIBRARY} ${XXHASH_LIBRARY} ${format_libraries})
set_target_properties(loramuon_data PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
