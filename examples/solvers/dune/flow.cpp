// Darcy flow in a box, with trilinear elements. The pressure is zero at the far end of the y axis.
#include "bindings.hpp"

#include <dune/functions/functionspacebases/lagrangebasis.hh>
#include <dune/geometry/quadraturerules.hh>
#include <dune/grid/yaspgrid.hh>
#include <dune/istl/matrixindexset.hh>

using Values = morfunc::Array<double>;
using Position = Dune::FieldVector<double, 3>;

// Arrays hold one value per cell, with x running fastest.
class Flow {
public:
  Flow(std::array<int, 3> cells, std::array<double, 3> lengths)
      : grid(Position{lengths[0], lengths[1], lengths[2]}, cells), basis(grid.leafGridView()),
        fixed(basis.size()), couplings(basis.size(), basis.size()) {
    each_cell([&](const auto &view, std::size_t) {
      for (std::size_t i = 0; i < view.size(); ++i) {
        fixed[view.index(i)] = corner(view, i)[1] > lengths[1] * (1 - 1e-9);
        for (std::size_t j = 0; j < view.size(); ++j) couplings.add(view.index(i), view.index(j));
      }
    });
  }

  // The form ∫ grad u · diag(permeability) grad v, for an array of shape (cells, 3).
  morfunc::Handle stiffness(Values permeability) const {
    morfunc::require_size(permeability.size(), 3 * grid.size(0));
    auto matrix = std::make_shared<morfunc::Matrix>();
    couplings.exportIdx(*matrix);
    *matrix = 0.0;
    std::vector<Dune::FieldMatrix<double, 1, 3>> reference;
    each_cell([&](const auto &view, std::size_t cell) {
      const auto geometry = view.element().geometry();
      for (const auto &point : Dune::QuadratureRules<double, 3>::rule(geometry.type(), 2)) {
        view.tree().finiteElement().localBasis().evaluateJacobian(point.position(), reference);
        std::vector<Position> gradients(view.size());
        for (std::size_t i = 0; i < view.size(); ++i)
          geometry.jacobianInverseTransposed(point.position()).mv(reference[i][0], gradients[i]);
        const double weight = point.weight() * geometry.integrationElement(point.position());
        for (std::size_t i = 0; i < view.size(); ++i)
          for (std::size_t j = 0; j < view.size(); ++j) {
            const std::size_t row = view.index(i), column = view.index(j);
            if (row != column && (fixed[row] || fixed[column])) continue;
            for (int axis = 0; axis < 3; ++axis)
              (*matrix)[row][column] += weight * permeability.data()[3 * cell + axis] *
                                        gradients[i][axis] * gradients[j][axis];
          }
      }
    });
    return matrix;
  }

  // The load of a source in each cell, and of a flux into the side y = 0.
  morfunc::Vector load(Values source, double inflow) const {
    morfunc::require_size(source.size(), grid.size(0));
    morfunc::Vector total(basis.size());
    total = 0.0;
    each_cell([&](const auto &view, std::size_t cell) {
      const auto geometry = view.element().geometry();
      const double volume = geometry.volume(), depth = geometry.corner(2)[1] - geometry.corner(0)[1];
      for (std::size_t i = 0; i < view.size(); ++i) {
        const double flux = corner(view, i)[1] == 0 ? inflow * volume / depth / 4 : 0;
        if (!fixed[view.index(i)]) total[view.index(i)] += source.data()[cell] * volume / 8 + flux;
      }
    });
    return total;
  }

private:
  using Grid = Dune::YaspGrid<3>;

  template <class View> static Position corner(const View &view, std::size_t i) {
    const auto key = view.tree().finiteElement().localCoefficients().localKey(i);
    return view.element().geometry().corner(key.subEntity());
  }

  template <class Work> void each_cell(Work work) const {
    auto view = basis.localView();
    for (const auto &cell : elements(basis.gridView())) {
      view.bind(cell);
      work(view, basis.gridView().indexSet().index(cell));
    }
  }

  Grid grid;
  Dune::Functions::LagrangeBasis<Grid::LeafGridView, 1> basis;
  std::vector<bool> fixed;
  Dune::MatrixIndexSet couplings;
};

PYBIND11_MODULE(dune_flow, module) {
  morfunc::bind(module);
  pybind11::class_<Flow>(module, "Flow")
      .def(pybind11::init<std::array<int, 3>, std::array<double, 3>>())
      .def("stiffness", &Flow::stiffness)
      .def("load", &Flow::load);
}
