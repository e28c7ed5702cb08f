"""Which of a place's true triangles a block keeps, and which cast shadows on it.

The views have the last word. A mesh that they look through is not where the dataset says, and is left to the field.
"""

import contextlib
import functools
from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from nerfkiln.blocks.layout import grown
from nerfkiln.carrying.kernels import SOLID
from nerfkiln.carrying.lamps import lamps_of
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.datasets.scenery import POLISHED, SHADOWLESS, Scenery
from nerfkiln.interface import Header
from nerfkiln.scenery import Surfaces, WithScenery, kernels
from nerfkiln.scenery.shadows import casters_box, drawn_map, sun_of
from nerfkiln.scenery.surfaces import HOLED
from nerfkiln.training.blocks.jobs import Job
from nerfkiln.training.blocks.recipes import SceneryRecipe
from nerfkiln.training.blocks.windows import Pixels, Window, in_batches

_TRIAL_VIEWS, _TRIAL_STRIDE = 12, 4
_MOST_PIERCED, _FEWEST_PIERCED = 0.1, 8  # of a mesh's pixels, as a share and as a count
_MOST_TRIALS = 3
_HOLED_BELOW = 0.95
_ELSEWHERE = np.iinfo(np.int32).min  # in place of the face of a pixel whose surface is beyond the block
_LEAST_LOOSE = 0.01  # of the pixels, that need a field although the dataset says that none do
_MIRRORED = 0.3  # of a block's side. Its polished surfaces reflect what stands so far beyond it
_SPARE = 2.0  # pixel widths, by which a ray runs on beyond the block, to find a surface at its very edge


@dataclass(frozen=True, eq=False)
class BlockScenery:
    surfaces: Surfaces
    loose_share: float | None  # of the block's pixels, that show something else. None if nothing else is there

    def is_loose(self, pixels: Pixels) -> np.ndarray:
        """(h, w) which show a surface in the block that is none of the triangles."""
        found = pixels.is_inside.copy()
        found[pixels.is_inside] = follow(self.surfaces, pixels.take(np.flatnonzero(pixels.is_inside)))[0][:, 0] < 0
        return found


class SceneryChooser:
    def __init__(self, dataset: Dataset, probe: np.ndarray, threads: int) -> None:
        self._dataset, self._threads, lamps = dataset, threads, lamps_of(probe)
        self._lamps = lamps[np.argsort(-lamps[:, 3:6].sum(1), kind="stable")]

    def choose(self, job: Job, header: Header, recipe: SceneryRecipe) -> Generator[None, None, BlockScenery | None]:
        """None if the views show none of its triangles. `header` has the block's space."""
        astray: set[int] = set()
        reach, space = job.bounds.reach, header.space
        for _ in range(_MOST_TRIALS):
            with self._opened() as scenery:
                excerpt, is_whole = scenery.within(reach, recipe.most_triangles, astray)
                if excerpt is None:
                    break
                if (scenery.traits[excerpt.looks[:, 0]] & POLISHED).any():
                    wide, _ = scenery.within(grown(reach, _MIRRORED * space.side), recipe.most_triangles, astray)
                    excerpt = wide if wide and np.isin(excerpt.looks[:, 2], wide.looks[:, 2]).all() else excerpt
                surfaces = Surfaces.of(
                    excerpt, scenery.traits, self._lamps, job.bounds.box, reach, space, job.footprint, self._threads
                )
            faces = yield from self._trial(surfaces, job, header)
            if found := _meshes_astray(surfaces, faces[:, 0]):
                astray |= found
            elif (faces[:, 0] >= 0).any():
                solidity = _measure_solidity(surfaces, faces, len(scenery.traits))
                yield from self._cast_shadows(surfaces, solidity, astray, recipe)
                loose = _loose_share(faces)
                return BlockScenery(surfaces, None if is_whole and loose < _LEAST_LOOSE else loose)
            else:
                break
        return None

    def again(self, earlier: WithScenery, job: Job, header: Header) -> Generator[None, None, BlockScenery]:
        """For a part that has its triangles already."""
        if earlier.inner is None:
            return BlockScenery(earlier.surfaces, None)
        return BlockScenery(earlier.surfaces, _loose_share((yield from self._trial(earlier.surfaces, job, header))))

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Scenery]:
        assert self._dataset.scenery
        try:
            yield Scenery.mapped(self._dataset.scenery)
        except ValueError as error:
            raise KilnError(f"{self._dataset.path}: {error}. Capture the dataset again.") from error

    def _trial(self, surfaces: Surfaces, job: Job, header: Header) -> Generator[None, None, np.ndarray]:
        """(n, LAYERS) faces, for a few of the pixels that show the block or run into a triangle."""

        def examine(listed: list[int]) -> np.ndarray:
            whole = Window(listed, self._dataset.train, header, job, 1).pixels
            some = Pixels(*(plane[..., ::_TRIAL_STRIDE, ::_TRIAL_STRIDE] for plane in whole))
            some = some.take(np.flatnonzero(some.ends > some.entries))
            faces = follow(surfaces, some)[0]
            faces[~some.is_inside & (faces[:, 0] == kernels.NOTHING), 0] = _ELSEWHERE
            return faces

        found = []
        for batch in in_batches(examine, job.windows[:_TRIAL_VIEWS], self._threads):
            found += batch
            yield
        return np.concatenate(found)

    def _cast_shadows(
        self, surfaces: Surfaces, solidity: np.ndarray, astray: set[int], recipe: SceneryRecipe
    ) -> Generator[None, None, None]:
        """If there is a sun. A material casts as much shadow as it is solid."""
        if (sun := sun_of(self._lamps)) is None:
            return
        with self._opened() as scenery:
            box = casters_box(surfaces.box, sun, float(scenery.boxes[:, 1, 2].max()))
            casters, _ = scenery.within(box, recipe.most_triangles, astray)
            darkness = (SOLID * solidity * (scenery.traits & SHADOWLESS == 0)).astype(np.uint8)
        yield
        if casters:
            corners = surfaces.space.to_model(casters.points).astype(np.float32)[casters.triangles]
            reach, texels = surfaces.arrays["reach"], recipe.shadow_texels
            surfaces.cast_shadows(drawn_map(corners, darkness[casters.looks[:, 0]], sun, reach, texels))


def _measure_solidity(surfaces: Surfaces, faces: np.ndarray, count: int) -> np.ndarray:
    """(count,) the share of each material that a trial shows to be no hole. Those with holes are marked so."""
    materials = surfaces.arrays["looks"][surfaces.arrays["paints"], 0]
    solid, holes = (np.bincount(materials[each[each >= 0]], None, count) for each in np.hsplit(faces, [1]))
    solidity = (solid + 1) / (solid + holes + 1)
    surfaces.arrays["traits"][solidity[materials] < _HOLED_BELOW] |= HOLED
    return solidity


def _loose_share(faces: np.ndarray) -> float:
    loose, shown = np.sum(faces[:, 0] == kernels.NOTHING), np.sum(faces[:, 0] >= 0)
    return float(loose / max(loose + shown, 1))


def follow(surfaces: Surfaces, pixels: Pixels) -> tuple[np.ndarray, np.ndarray]:
    """`Surfaces.follow`, for (n,) pixels."""
    depths = np.where(pixels.is_inside, pixels.ends - pixels.entries, np.inf)
    widths = pixels.footprints * pixels.is_inside
    spans = np.stack([depths, pixels.exits - pixels.entries + _SPARE * widths, widths], -1)
    return surfaces.follow(pixels.at(pixels.entries).T, pixels.directions.T, spans)


def _meshes_astray(surfaces: Surfaces, faces: np.ndarray) -> set[int]:
    meshes = surfaces.arrays["looks"][surfaces.arrays["paints"], 2]
    count = functools.partial(np.bincount, minlength=meshes.max() + 1)
    is_pierced = (faces <= kernels.PIERCED) & (faces != _ELSEWHERE)
    shown, pierced = count(meshes[faces[faces >= 0]]), count(meshes[kernels.PIERCED - faces[is_pierced]])
    return set(np.flatnonzero((pierced >= _FEWEST_PIERCED) & (pierced > _MOST_PIERCED * (shown + pierced))).tolist())
