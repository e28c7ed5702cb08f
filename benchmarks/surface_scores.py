"""How close a mesh is to the part of a true surface that cameras can see."""

from dataclasses import dataclass

import numpy as np
import trimesh

from nerfkiln.compute.warp import wp
from nerfkiln.meshing import triangles

_SAMPLES = 200_000  # on each surface
_LONGEST_EDGE = 0.005  # of the diagonal: visibility is decided for faces this small
_F_SCORE_REACH = 0.005  # of the diagonal: a point that is nearer to the other surface counts as right
_RAY_MARGIN = 0.01  # at the standard size: a ray stops this far short, or the face that it aims at would hide itself


@dataclass(frozen=True)
class SurfaceScores:
    """Distances are shares of the true surface's bounding diagonal."""

    to_truth: float
    from_truth: float
    f_score: float

    @property
    def chamfer(self) -> float:
        return (self.to_truth + self.from_truth) / 2


@wp.kernel
def _seen(mesh: wp.uint64, eyes: wp.array(dtype=wp.vec3), points: wp.array(dtype=wp.vec3), seen: wp.array(dtype=int)):
    for index in range(eyes.shape[0]):
        sight = points[wp.tid()] - eyes[index]
        if not wp.mesh_query_ray(mesh, eyes[index], wp.normalize(sight), wp.length(sight) - _RAY_MARGIN).result:
            seen[wp.tid()] = 1
            return


def visible_part(truth: triangles.Triangles, eyes: np.ndarray) -> triangles.Triangles:
    """The faces, cut small, that nothing hides from at least one eye."""
    origin = truth[0].mean(0)
    scale = triangles.STANDARD_SIZE / np.linalg.norm(np.ptp(truth[0], axis=0))
    whole = (truth[0] - origin) * scale
    longest_edge = triangles.STANDARD_SIZE * _LONGEST_EDGE
    vertices, faces = trimesh.remesh.subdivide_to_size(whole, truth[1], longest_edge, max_iter=12)
    mesh = wp.Mesh(wp.array(whole, wp.vec3, device="cpu"), wp.array(truth[1].ravel(), wp.int32, device="cpu"))
    places = [wp.array(array, wp.vec3, device="cpu") for array in ((eyes - origin) * scale, vertices[faces].mean(1))]
    seen = wp.zeros(len(faces), int, device="cpu")
    wp.launch(_seen, len(faces), [mesh.id, *places, seen], device="cpu")
    return triangles.compact(vertices / scale + origin, faces[seen.numpy() > 0])


def score_surface(mesh: triangles.Triangles, truth: triangles.Triangles) -> SurfaceScores:
    """From points spread evenly over each surface to the nearest face of the other."""
    diagonal = np.linalg.norm(np.ptp(truth[0], axis=0))
    there, back = (
        triangles.distances_between(start, end, _SAMPLES) / diagonal for start, end in ((mesh, truth), (truth, mesh))
    )
    precision, recall = (there < _F_SCORE_REACH).mean(), (back < _F_SCORE_REACH).mean()
    return SurfaceScores(float(there.mean()), float(back.mean()), float(2 * precision * recall / (precision + recall)))
