cmake_minimum_required(VERSION 3.18)
project(dealii_elasticity C CXX)

find_package(deal.II 9.4 REQUIRED)
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 REQUIRED)

# pybind11_add_module links in a style that cannot be mixed with deal.II's.
add_library(dealii_elasticity MODULE elasticity.cpp)
deal_ii_setup_target(dealii_elasticity RELEASE)
target_link_libraries(dealii_elasticity pybind11::module)
pybind11_extension(dealii_elasticity)
