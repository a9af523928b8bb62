# Marks a package, from which Cython takes the names of the modules.
