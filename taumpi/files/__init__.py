"""From users' files to arrays.

A map is read in four steps, one module each. text.py tells the file's format. map_files.py lists its columns, through
fits_maps.py or array_maps.py. maps.py or masks.py chooses among them, and settles their unit and frame by the rule of
headers.py. pixels.py then reads their values. Tables go through tables.py, and matrices through covariances.py.
"""
