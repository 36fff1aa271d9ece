"""What taumpi stores: HDF5 files with stamps and checksums, their layouts and migrations, and exports."""
