"""What a .blend holds: NeRF objects, cameras, the source, and where results go."""
