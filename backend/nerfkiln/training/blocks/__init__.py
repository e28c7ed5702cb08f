"""Training a place in blocks. docs/places.md describes it, and `nerfkiln.blocks` has its words.

`survey` glances at every view, `cutting` makes cells of what it saw, and `jobs` gives each part its views and its share
of the budget. `parts` trains one, here or in a worker, into the run's `journal`, from which `trainer` builds the model.
"""
