// dune-istl's vectors, matrices and solvers for morfunc.adapters.dune. Call morfunc::bind in your
// module, and return morfunc::Vector and std::shared_ptr<morfunc::Matrix> from your functions.
#pragma once

#include "../members.hpp"

#include <dune/istl/bcrsmatrix.hh>
#include <dune/istl/bvector.hh>
#include <dune/istl/paamg/amg.hh>
#include <dune/istl/solvers.hh>
#include <dune/istl/umfpack.hh>

namespace morfunc {
using Vector = Dune::BlockVector<double>;
using Matrix = Dune::BCRSMatrix<double>;
using Handle = std::shared_ptr<Matrix>;

// Matrices with different patterns give None.
inline Handle sum(const std::vector<double> &coefficients, const std::vector<Handle> &terms) {
  auto total = std::make_shared<Matrix>(*terms.at(0));
  *total *= coefficients.at(0);
  for (std::size_t q = 1; q < terms.size(); ++q) {
    if (terms[q]->N() != total->N()) return nullptr;
    for (std::size_t i = 0; i < total->N(); ++i) {
      auto &row = (*total)[i], &other = (*terms[q])[i];
      if (row.size() != other.size()) return nullptr;
      for (auto a = row.begin(), b = other.begin(); a != row.end(); ++a, ++b) {
        if (a.index() != b.index()) return nullptr;
        *a += coefficients.at(q) * *b;
      }
    }
  }
  return total;
}

inline Solver<Vector> solver(Handle a, const std::string &name, double rtol) {
  std::shared_ptr<Dune::InverseOperator<Vector, Vector>> method;
  if (name == "umfpack") {
    method = std::make_shared<Dune::UMFPack<Matrix>>(*a);
  } else {
    using Operator = Dune::MatrixAdapter<Matrix, Vector, Vector>;
    using Strength = Dune::Amg::SymmetricCriterion<Matrix, Dune::Amg::FirstDiagonal>;
    using Multigrid = Dune::Amg::AMG<Operator, Vector, Dune::SeqSSOR<Matrix, Vector, Vector>>;
    Dune::Amg::CoarsenCriterion<Strength> criterion;
    criterion.setDebugLevel(0);
    auto op = std::make_shared<Operator>(a);
    method = std::make_shared<Dune::CGSolver<Vector>>(
        op, std::make_shared<Dune::SeqScalarProduct<Vector>>(),
        std::make_shared<Multigrid>(*op, criterion), rtol, 10000, 0);
  }
  return {a->N(), [a, method](Vector b) {
            // DUNE's iterations take any residual below 1e-30 for zero.
            const double size = b.infinity_norm();
            Vector x(b.size());
            if (size == 0) return x;
            Dune::InverseOperatorResult result;
            b /= size;
            method->apply(x, b, result);
            if (!result.converged) throw std::runtime_error("it did not converge");
            x *= size;
            return x;
          }};
}

template <bool transposed> Vector multiply(const Matrix &a, const Vector &x) {
  require_size(x.size(), a.N());
  Vector y(x.size());
  transposed ? a.mtv(x, y) : a.mv(x, y);
  return y;
}

inline void bind(py::module_ &module) {
  bind_vector<Vector>(module)
      .def("axpy", [](Vector &y, double a, const Vector &x) { require_size(x.size(), y.size()), y.axpy(a, x); })
      .def("dot", [](const Vector &x, const Vector &y) { return require_size(y.size(), x.size()), x.dot(y); });
  Solver<Vector>::bind(module);
  py::class_<Matrix, Handle>(module, "Matrix", py::module_local())
      .def("zero_vector", [](const Matrix &a) { return Vector(a.N()); })
      .def("multiply", &multiply<false>)
      .def("multiply_transposed", &multiply<true>)
      .def("solver", &solver)
      .def_static("sum", &sum)
      .attr("solvers") = py::make_tuple("umfpack", "cg");
}
} // namespace morfunc
