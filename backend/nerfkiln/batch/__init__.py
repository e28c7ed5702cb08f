"""Datasets from a folder of assets: one job an asset, on this machine or on Slurm."""
