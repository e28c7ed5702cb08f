"""Running kernels: threads, memory and compilers. Nothing here knows what a kernel computes."""
