# conda env create -f environment.yml && conda activate wgocp && pip install --no-deps .
# For Open MPI, write openmpi in place of mpich.
name: wgocp
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - libblas=*=*openblas  # Left free, this may become BLIS with its slow generic kernels.
  - c-compiler
  - python-gmsh>=4.12
  - h5py>=3.11
  - matplotlib-base>=3.8.4
  - meshio>=5.3.5
  - numpy>=2.0.1
  - scipy>=1.16
  - shapely>=2.1
  - threadpoolctl>=3.5
  - pip
