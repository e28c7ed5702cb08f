"""The pictures of NeRF objects, in the viewport and in final renders."""
