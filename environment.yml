# conda env create -f environment.yml, from the root of a clone
name: stoc-dolfinx
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - fenics-dolfinx>=0.9
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - mpich
  - h5py
  - matplotlib-base
  - meshio>=5.3,<6
  - netcdf4
  - pillow
  - piqp
  - psutil
  - pytest
  - pytest-xdist
  - pyvista
  - scipy>=1.12
  - threadpoolctl>=3
  - pip
  - pip:
      - --editable .
