cmake_minimum_required(VERSION 3.18...3.31)
project(ndmd_fast LANGUAGES CXX)

add_subdirectory(csrc/cpu)
add_subdirectory(csrc/cuda)
