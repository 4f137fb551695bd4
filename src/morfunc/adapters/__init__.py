"""One module per external solver: `petsc`, `fenicsx`, `dealii`, `dune` and `ngsolve`.

They use only what any adapter may use. Import the one that you need.
"""
