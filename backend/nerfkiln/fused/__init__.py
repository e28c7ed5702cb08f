"""The default method's whole training step and whole render, in SIMD for the CPU."""
