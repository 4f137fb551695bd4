// Plane elasticity on the clamped square [-1, 1]², with bilinear elements.
#include "bindings.hpp"

#include <deal.II/base/quadrature_lib.h>
#include <deal.II/dofs/dof_handler.h>
#include <deal.II/dofs/dof_tools.h>
#include <deal.II/fe/fe_q.h>
#include <deal.II/fe/fe_system.h>
#include <deal.II/fe/fe_values.h>
#include <deal.II/grid/grid_generator.h>
#include <deal.II/grid/tria.h>
#include <deal.II/lac/affine_constraints.h>
#include <deal.II/lac/dynamic_sparsity_pattern.h>

using namespace dealii;

class Elasticity {
public:
  explicit Elasticity(unsigned cells) {
    GridGenerator::subdivided_hyper_cube(grid, cells, -1, 1);
    dofs.distribute_dofs(element);
    DoFTools::make_zero_boundary_constraints(dofs, clamped);
    clamped.close();
    DynamicSparsityPattern couplings(dofs.n_dofs());
    DoFTools::make_sparsity_pattern(dofs, couplings, clamped, false);
    pattern->copy_from(couplings);
  }

  // The form ∫ lambda div u div v + 2 mu ε(u) : ε(v).
  morfunc::Handle stiffness(double lambda, double mu) const {
    auto matrix = std::make_shared<morfunc::Matrix>(pattern);
    each_cell([&](const FEValues<2> &values, const Indices &indices) {
      const auto &u = values[displacement];
      FullMatrix<double> local(indices.size());
      for (auto q : values.quadrature_point_indices())
        for (auto i : values.dof_indices())
          for (auto j : values.dof_indices())
            local(i, j) += values.JxW(q) *
                           (lambda * u.divergence(i, q) * u.divergence(j, q) +
                            2 * mu * (u.symmetric_gradient(i, q) * u.symmetric_gradient(j, q)));
      clamped.distribute_local_to_global(local, indices, matrix->entries);
    });
    return matrix;
  }

  // A unit force along x within 0.2 of (±0.5, 0), and along y within 0.2 of the origin.
  morfunc::Vector load() const {
    morfunc::Vector total(dofs.n_dofs());
    each_cell([&](const FEValues<2> &values, const Indices &indices) {
      morfunc::Vector local(indices.size());
      for (auto q : values.quadrature_point_indices()) {
        const Point<2> &x = values.quadrature_point(q);
        const Point<2> force(std::hypot(std::abs(x[0]) - 0.5, x[1]) < 0.2, x.norm() < 0.2);
        for (auto i : values.dof_indices())
          local(i) += values.JxW(q) * (force * values[displacement].value(i, q));
      }
      clamped.distribute_local_to_global(local, indices, total);
    });
    return total;
  }

private:
  using Indices = std::vector<types::global_dof_index>;

  template <class Work> void each_cell(Work work) const {
    const auto flags = update_values | update_gradients | update_quadrature_points | update_JxW_values;
    FEValues<2> values(element, QGauss<2>(2), flags);
    Indices indices(element.n_dofs_per_cell());
    for (const auto &cell : dofs.active_cell_iterators()) {
      values.reinit(cell);
      cell->get_dof_indices(indices);
      work(values, indices);
    }
  }

  const FEValuesExtractors::Vector displacement{0};
  Triangulation<2> grid;
  FESystem<2> element{FE_Q<2>(1), 2};
  DoFHandler<2> dofs{grid};
  AffineConstraints<double> clamped;
  std::shared_ptr<SparsityPattern> pattern = std::make_shared<SparsityPattern>();
};

PYBIND11_MODULE(dealii_elasticity, module) {
  morfunc::bind(module);
  pybind11::class_<Elasticity>(module, "Elasticity")
      .def(pybind11::init<unsigned>())
      .def("stiffness", &Elasticity::stiffness)
      .def("load", &Elasticity::load);
}
