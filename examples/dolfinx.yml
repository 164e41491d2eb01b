# DOLFINx beside lsmor. It needs an older PETSc than the main environment has, so it gets one of its own:
#   LSMOR_ENV=.env-dolfinx LSMOR_ENV_FILE=examples/dolfinx.yml scripts/run mpirun -n 3 python examples/from_dolfinx.py
name: lsmor-dolfinx
channels: [conda-forge, nodefaults]
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc 3.25.* real*
  - petsc4py
  - mpi4py
  - openmpi>=5
  - numpy
  - scipy
  - h5py
  - matplotlib-base
  - threadpoolctl
  - tqdm
  - pip
