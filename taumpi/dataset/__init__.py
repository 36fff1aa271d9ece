"""The data of one analysis as arrays: what its config describes, and what its earlier stages have stored."""
