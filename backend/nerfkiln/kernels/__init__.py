"""The hot operations, each twice: `reference` in plain torch, and `portable` in Warp for CUDA and the CPU."""
