"""`python build.py gpu`: the CUDA kernels, checked and timed on a real card, in a folder that can be sent to us.

`runner`, `report` and `wheels` use the standard library alone. `stages` runs in their child processes.
"""
