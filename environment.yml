# conda env create -f environment.yml && conda activate wgocp && pip install --no-deps .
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
  - c-compiler
  - python-gmsh>=4.12
  - h5py>=3.11
  - matplotlib-base>=3.8.4
  - numpy>=2
  - scipy>=1.15
  - shapely>=2.1
  - threadpoolctl>=3.5
  - pip
