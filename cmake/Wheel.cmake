# The program goes into the environment's bin/, and the libraries that it needs into lib/loramuon/.
# An RPATH, unlike a RUNPATH, also serves those libraries' own needs. Its second folder is where they
# lie within the wheel, for auditwheel.
set_target_properties(loramuon PROPERTIES
  INSTALL_RPATH "$ORIGIN/../lib/loramuon;$ORIGIN/../data/lib/loramuon")
target_link_options(loramuon PRIVATE LINKER:--disable-new-dtags)
install(TARGETS loramuon DESTINATION ${SKBUILD_SCRIPTS_DIR})

set(LORAMUON_LICENCES "" CACHE PATH "A folder with the licences of libraries that are not the system's")
if(LORAMUON_LICENCES)
  install(DIRECTORY ${LORAMUON_LICENCES}/ DESTINATION ${SKBUILD_DATA_DIR}/share/doc/loramuon/licences)
endif()

install(CODE "set(root \"${SKBUILD_DATA_DIR}\")")
install(CODE "set(has_licences \"${LORAMUON_LICENCES}\")")
install(CODE [[
  # The C and C++ runtimes stay the system's, since the GPU driver shares them.
  file(GET_RUNTIME_DEPENDENCIES EXECUTABLES $<TARGET_FILE:loramuon> RESOLVED_DEPENDENCIES_VAR libraries
       PRE_EXCLUDE_REGEXES "^ld-linux" "^lib(c|m|dl|rt|pthread|resolv|gcc_s|stdc\\+\\+)\\.so")
  file(MAKE_DIRECTORY ${root}/lib/loramuon ${root}/share/doc/loramuon/licences)
  foreach(library IN LISTS libraries)
    cmake_path(GET library FILENAME name)
    file(REAL_PATH ${library} real)
    file(COPY_FILE ${real} ${root}/lib/loramuon/${name})
    # Its licence goes with it, where the system's packages tell which that is.
    cmake_path(GET real FILENAME real_name)
    execute_process(COMMAND dpkg-query --search */${real_name} OUTPUT_VARIABLE owner ERROR_QUIET)
    string(REGEX MATCH "^[^:]+" owner "${owner}")
    if(owner AND NOT has_licences AND EXISTS /usr/share/doc/${owner}/copyright)
      file(COPY_FILE /usr/share/doc/${owner}/copyright ${root}/share/doc/loramuon/licences/${owner})
    elseif(NOT has_licences)
      message(WARNING "Add the licence of ${name} before you pass this wheel on")
    endif()
  endforeach()
]])
