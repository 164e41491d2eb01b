# The PETSc that DOLFINx comes with, for the backend contract. docs/contributing.md has the command.
name: lsmor-petsc-3.25
channels: [conda-forge, nodefaults]
dependencies:
  - python=3.12
  - petsc 3.25.* real*
  - petsc4py
  - slepc4py
  - mpi4py
  - openmpi>=5
  - numpy
  - scipy
  - pip
