"""HDF5, which MATLAB, fastMRI and MRD files are made of."""
