cmake_minimum_required(VERSION 3.18)
project(dune_flow CXX)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 REQUIRED)
find_path(DUNE_FUNCTIONS dune/functions/functionspacebases/lagrangebasis.hh REQUIRED)
find_path(UMFPACK umfpack.h PATH_SUFFIXES suitesparse REQUIRED)

pybind11_add_module(dune_flow NO_EXTRAS flow.cpp)
target_compile_features(dune_flow PRIVATE cxx_std_17)
target_compile_definitions(dune_flow PRIVATE HAVE_SUITESPARSE_UMFPACK=1)
target_include_directories(dune_flow SYSTEM PRIVATE ${DUNE_FUNCTIONS} ${UMFPACK})
target_link_libraries(dune_flow PRIVATE dunegrid dunegeometry dunecommon umfpack)
