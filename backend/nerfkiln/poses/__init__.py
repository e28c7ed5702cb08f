"""From bare photos or a video to a dataset, with COLMAP. Never import this beside torch: their OpenMPs clash."""
