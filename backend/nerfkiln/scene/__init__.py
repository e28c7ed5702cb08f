"""What the training views say of a scene before anything is learned. It serves every method."""
