"""What the ray-marched methods share: sampling, volume rendering, the occupancy grid, losses and the learner."""
