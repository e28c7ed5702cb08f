"""Fused kernels for the CPU, for any method: C++ on vectors, compiled at first use and run on several threads.

simd.h has the vectors, matrix.h a matrix product, and tasks.h the queue by which threads share work.
"""
