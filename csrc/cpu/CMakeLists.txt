include(CheckCXXSourceCompiles)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR CMAKE_CXX_SIMULATE_ID STREQUAL "MSVC")
  message(WARNING "The CPU kernels need GCC or Clang, and on Windows their MinGW builds. "
                  "Without them ndmd_fast runs on its slower reference back end.")
  return()
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
# Link-time optimisation could move wide instructions into code that runs on every processor.
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)

set(NDMD_CHECK_PROGRAM "" CACHE FILEPATH "Link the kernels to this program, in place of the Python module")
if(NDMD_CHECK_PROGRAM)
  set(product check_kernels)
  add_executable(${product} ${NDMD_CHECK_PROGRAM} runtime.cpp)
  target_include_directories(${product} PRIVATE .)
  target_compile_options(${product} PRIVATE -O1)
else()
  set(product _native)
  find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
  find_package(pybind11 CONFIG REQUIRED)
  pybind11_add_module(${product} module.cpp runtime.cpp)
  # The bindings only forward arguments, and optimising them would double the time of an install.
  set_source_files_properties(module.cpp PROPERTIES COMPILE_OPTIONS -O1)
  install(TARGETS ${product} LIBRARY DESTINATION ndmd_fast/kernels/cpu)
endif()

find_package(Threads REQUIRED)
target_link_libraries(${product} PRIVATE Threads::Threads)
if(MINGW)
  # Python does not look for a compiler's DLLs on the PATH.
  target_link_options(${product} PRIVATE -static)
endif()

function(add_level level)
  add_library(kernels_${level} OBJECT kernels.cpp)
  target_compile_definitions(kernels_${level} PRIVATE NDMD_LEVEL=${level})
  target_compile_options(kernels_${level} PRIVATE -O2 -ffp-contract=fast -fno-math-errno ${ARGN})
  if(MINGW AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # There GCC spills wide vectors with aligned moves to a stack that it does not align (its bug 54412).
    target_compile_options(kernels_${level} PRIVATE -Wa,-muse-unaligned-vector-move)
  endif()
  target_link_libraries(${product} PRIVATE kernels_${level})
endfunction()

add_level(baseline)
# The compiler is asked, since a Mac can build for another processor than its own.
check_cxx_source_compiles("int main() { return __x86_64__; }" NDMD_HAS_X86_LEVELS)
if(NDMD_HAS_X86_LEVELS)
  add_level(avx2 -mavx2 -mfma)
  add_level(avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512bw -mavx512vl)
  target_compile_definitions(${product} PRIVATE NDMD_X86_LEVELS)
endif()
