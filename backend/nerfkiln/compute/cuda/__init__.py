"""Compiling and launching CUDA C++ with only what torch and the driver bring: no toolkit, and none of its headers."""
