# The environment that ./run builds. MultiNest and MPICH exist as conda packages only.
name: cosmobambi
channels:
  - conda-forge
dependencies:
  - python=3.12
  - multinest=3.10
  - pymultinest=2.12
  - mpich
  - mpi4py
  - numpy
  - scipy
  - matplotlib-base<3.13
  - getdist
  - astropy-base
  - threadpoolctl
  - platformdirs
  - tqdm
  - sympy
  - packaging
  - setuptools
  - pip
