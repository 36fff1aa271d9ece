"""The config, the files that users bring, and the HDF5 products."""
