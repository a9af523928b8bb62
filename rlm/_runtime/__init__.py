"""The process and its machine: threads, memory, signals, MPI and optional libraries."""
