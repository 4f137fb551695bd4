"""Settings of Sphinx for the API reference: `python run.py nox -s reference`."""

project = "morfunc"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
html_theme_options = {"page_width": "1100px"}
autodoc_default_options = {"members": True, "inherited-members": "BaseException,Sequence,tuple"}
autodoc_typehints = "none"
# The adapters are only read here, so their solvers need not be installed.
autodoc_mock_imports = ["basix", "dolfinx", "mpi4py", "ngsolve", "petsc4py", "ufl"]
napoleon_use_ivar = True
# Some errors are exported twice.
suppress_warnings = ["ref.python"]
