include(CheckCXXCompilerFlag)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC)
  message(WARNING "The CPU kernels need GCC or Clang. Without them ndmd_fast runs on its slower reference back end.")
  return()
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
# Link-time optimisation could move wide instructions into code that runs on every processor.
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
# GCC's runtime is the one that torch has already loaded on Linux. A second runtime would fight it for the cores.
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_SYSTEM_NAME STREQUAL "Linux")
  find_package(OpenMP COMPONENTS CXX)
endif()

pybind11_add_module(_native module.cpp)
# The bindings only forward arguments, and optimising them would double the time of an install.
set_source_files_properties(module.cpp PROPERTIES COMPILE_OPTIONS -O1)

function(add_level level)
  add_library(kernels_${level} OBJECT kernels.cpp)
  target_compile_definitions(kernels_${level} PRIVATE NDMD_LEVEL=${level})
  target_compile_options(kernels_${level} PRIVATE -O2 -ffp-contract=fast -fno-math-errno ${ARGN})
  if(OpenMP_CXX_FOUND)
    target_link_libraries(kernels_${level} PUBLIC OpenMP::OpenMP_CXX)
  endif()
  target_link_libraries(_native PRIVATE kernels_${level})
endfunction()

add_level(baseline)
check_cxx_compiler_flag(-mavx512vl NDMD_HAS_X86_LEVELS)
if(NDMD_HAS_X86_LEVELS AND CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_level(avx2 -mavx2 -mfma)
  add_level(avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512bw -mavx512vl)
  target_compile_definitions(_native PRIVATE NDMD_X86_LEVELS)
endif()

install(TARGETS _native LIBRARY DESTINATION ndmd_fast/kernels/cpu)
