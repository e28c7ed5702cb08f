"""NeRF objects, and their pictures in the viewport and in final renders."""
