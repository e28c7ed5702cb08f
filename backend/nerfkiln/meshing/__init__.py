"""From a model to a triangle mesh: render depth from all sides, fuse it, and colour the surface."""
