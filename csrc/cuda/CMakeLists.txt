# The source always ships, so that CuPy can compile it where the library is missing or too new for the driver.
set(destination ndmd_fast/kernels/cuda)
install(DIRECTORY ./ DESTINATION ${destination} FILES_MATCHING PATTERN "*.cuh")

option(NDMD_CUDA "Build the CUDA kernels if nvcc is found" ON)
if(NOT NDMD_CUDA)
  return()
endif()

include(CheckLanguage)
check_language(CUDA)
if(NOT CMAKE_CUDA_COMPILER)
  message(STATUS "No working nvcc: the CUDA kernels will be compiled at run time through CuPy")
  return()
endif()

# sm_80 code runs on every 8.x device, and the driver compiles the PTX for later ones.
if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
  set(CMAKE_CUDA_ARCHITECTURES 80-real 89-real 90)
endif()
# An nvcc that is too old for these architectures must not break the install for those who need no GPU.
execute_process(COMMAND ${CMAKE_CUDA_COMPILER} --list-gpu-code OUTPUT_VARIABLE known_architectures ERROR_QUIET)
if(NOT known_architectures MATCHES "sm_90")
  message(STATUS "nvcc is older than 11.8: the CUDA kernels will be compiled at run time through CuPy")
  return()
endif()
enable_language(CUDA)

add_library(ndmd_cuda MODULE library.cu)
set_target_properties(
  ndmd_cuda
  PROPERTIES PREFIX lib
             SUFFIX .so
             CUDA_STANDARD 17
             CUDA_RUNTIME_LIBRARY Static
             CUDA_VISIBILITY_PRESET hidden)
install(TARGETS ndmd_cuda LIBRARY DESTINATION ${destination})
