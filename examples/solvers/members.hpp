// The members that morfunc's adapters for deal.II and DUNE expect, for any vector with operator[].
#pragma once

#include <cmath>
#include <pybind11/functional.h>
#include <pybind11/numpy.h>
#include <pybind11/stl.h>

namespace morfunc {
namespace py = pybind11;
template <class T> using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;

inline void require_size(std::size_t got, std::size_t expected) {
  if (got != expected)
    throw py::value_error("expected a vector of size " + std::to_string(expected) + ", got " +
                          std::to_string(got));
}

// Binds all of a vector but its arithmetic. The class is local, so many modules can do this.
template <class Vector> py::class_<Vector> bind_vector(py::module_ &module) {
  py::class_<Vector> vector(module, "Vector", py::module_local());
  vector
      .def(py::init([](std::size_t size) {
        Vector x(size);
        x = 0.0;
        return x;
      }))
      .def_property_readonly("size", [](const Vector &x) { return x.size(); })
      .def("copy", [](const Vector &x) { return Vector(x); })
      .def("entries",
           [](const Vector &x, Array<std::size_t> indices) {
             Array<double> values(indices.size());
             for (py::ssize_t i = 0; i < indices.size(); ++i) {
               if (indices.data()[i] >= x.size()) throw py::index_error("no such entry");
               values.mutable_data()[i] = x[indices.data()[i]];
             }
             return values;
           })
      .def("amax",
           [](const Vector &x) {
             std::pair<std::size_t, double> largest{0, 0.0};
             for (std::size_t i = 0; i < x.size() && !std::isnan(largest.second); ++i)
               if (!(std::abs(x[i]) <= largest.second)) largest = {i, std::abs(x[i])};
             return largest;
           })
      .def("assign",
           [](Vector &x, Array<double> values) {
             require_size(values.size(), x.size());
             for (std::size_t i = 0; i < x.size(); ++i) x[i] = values.data()[i];
           })
      .def("array", [](const Vector &x) {
        Array<double> values(x.size());
        for (std::size_t i = 0; i < x.size(); ++i) values.mutable_data()[i] = x[i];
        return values;
      });
  return vector;
}

// Binds a function from right-hand sides to solutions.
template <class Vector> struct Solver {
  std::size_t size;
  std::function<Vector(const Vector &)> solve;

  static void bind(py::module_ &module) {
    py::class_<Solver>(module, "Solver", py::module_local())
        .def("__call__", [](const Solver &solver, const Vector &b) {
          require_size(b.size(), solver.size);
          return solver.solve(b);
        });
  }
};
} // namespace morfunc
