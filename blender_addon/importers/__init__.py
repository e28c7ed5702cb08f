"""Views, cameras, meshes, points, volumes and cards, brought into a scene."""
