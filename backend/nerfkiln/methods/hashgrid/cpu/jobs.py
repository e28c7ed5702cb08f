"""The kernels' operations, and what Python hands to each. Lengths and points are in model space.

A member that has a namesake in `Recipe`, `CameraTable` or `TrainingViews` is described there.
"""

import functools
from pathlib import Path

from nerfkiln.compute.native.library import Operation, Program
from nerfkiln.compute.runtime import MOST_THREADS
from nerfkiln.compute.structs import Struct, declared, member
from nerfkiln.methods.hashgrid import constants

FOLDER = Path(__file__).parent / "kernels"
MOST_CHUNK_RAYS = 128  # a chunk is the rays that one task of training takes forward and backward together
# The structs that Python allocates.
_BUFFERS = ("Network", "PackedOccupancy", "Gradients", "ChunkReport", "RenderSpace", "TrainSpace")


@declared
class HashGrid(Struct):
    table = member("u16*")  # (entries, 4) halves: the encoder waits on memory, not on arithmetic
    levels = member("const struct Level*")
    weights = member("float*", constants.LAYERS)  # each (inputs, outputs)
    network = member("struct Network*")  # the same, packed for the matrix product
    density_scale = member("float")
    linear = member("bool")  # colours are light, not display values
    has_sky = member("bool")
    moving = member("const struct MovingJob*")  # see methods/dynamic. Only it reads `slabs` and `times`, below


@declared
class Marching(Struct):
    occupancy = member("const struct PackedOccupancy*")
    slabs = member("int")  # how many of them
    unbounded = member("bool")
    step_length = member("float")
    min_transmittance = member("float")


@declared
class Cameras(Struct):
    poses = member("const float*")
    layouts = member("const struct Layout*")
    lenses = member("const Quad*")
    times = member("const float*")
    near = member("float")


@declared
class OccupancyJob(Struct):
    occupied = member("const u8*")  # (GRID, GRID, GRID)
    packed = member("struct PackedOccupancy*")


@declared
class QueryJob(Struct):
    field = member(HashGrid)
    count = member("i64")
    points = member("const float*")  # (count, 3) in the grid's cube
    directions = member("const float*")  # (count, 3), or null if no colours are wanted
    times = member("const float*")  # (count,)
    densities = member("float*")  # (count,)
    colours = member("Quad*")  # (count,)


@declared
class RenderJob(Struct):
    field = member(HashGrid)
    marching = member(Marching)
    regions = member("const float*")  # (region_count, REGION_COLUMNS), from `region_table`
    region_count = member("int")
    count = member("i64")  # of rays

    # For `render_view`.
    cameras = member(Cameras)  # of one view
    positions = member("const float*")  # (count, 2) in its image, or null for the centre of every pixel
    z_depth = member("bool")
    near_depth = member("float")
    far_depth = member("float")

    # For `render_rays`.
    origins = member("const float*")  # (count, 3)
    directions = member("const float*")  # (count, 3) unit
    spans = member("const float*")  # (count, 2) the nearest and the farthest distance
    times = member("const float*")  # (count,)

    # The shortcuts of wavefront.h. A run is neighbouring samples of a ray that share one colour.
    clear = member("float")  # the sample after one that weighs less than this is left out
    run_weight = member("float")  # a run ends once it weighs this,
    run_reach = member("float")  # or once it lies so many steps behind
    shading_roulette = member("float")  # and weighs at least this

    # The results; see `Rendered`.
    colours = member("Quad*")
    depths = member("float*")
    surfaces = member("float*")
    samples = member("i64")  # evaluations of the density
    shaded_samples = member("i64")  # and of the colour


@declared
class PixelSource(Struct):
    """The training views and the error map. Each pointer with a row for every pixel may be null, but the first."""

    colours = member("const void*")
    depths = member("const float*")
    usable = member("const u8*")
    supplied_rows = member("const int*")  # see `SuppliedRays`
    supplied_rays = member("const float*")
    draw_table = member("const int*")
    draw_table_size = member("int")
    blocks_across = member("int")


@declared
class LossSettings(Struct):
    background = member("float")  # grey
    appearances = member("const float*")  # (views, 2, 3) gain and offset, or null
    huber_delta = member("float")
    depth_weight = member("float")
    distortion_weight = member("float")
    damping_distance = member("float")
    nearness_weight = member("float")
    revival_weight = member("float")


@declared
class UpdateJob(constants.OptimiserJob):
    """A burst of steps, as far as it is the same for any loss."""

    field = member(HashGrid)

    # The steps, and their division into tasks.
    seed = member("u64")
    first_step = member("int")
    steps = member("int")
    chunks = member("int")  # in a step
    gradients = member("struct Gradients*")  # for each chunk
    table_parts = member("int")  # into which each level is cut, so that many threads have work
    table_scratch = member("Quad*", MOST_THREADS)  # one for each thread, and all zeros at first
    table_scratch_quads = member("i64")  # the size of each, from `measure_table_scratch`


@declared
class TrainJob(Struct):
    field = member(HashGrid)
    marching = member(Marching)
    cameras = member(Cameras)
    pixels = member(PixelSource)
    loss = member(LossSettings)
    update = member(UpdateJob)
    chunk_rays = member("int")
    chunk_reports = member("struct ChunkReport*")
    shading_roulette = member("float")
    backward_roulette = member("float")
    clear_thickness = member("float")

    # What the rays tell the rest of training.
    block_errors = member("float*")  # `ErrorMap.errors`
    error_beta = member("float")
    hit_mask = member("u8*")
    occupancy_threshold = member("float")
    view_gradients = member("float*")  # `ViewRefinement.gradients`, or null
    refine_poses = member("bool")

    # Summed over the steps.
    samples = member("i64")
    backward_samples = member("i64")
    rays = member("i64")
    squared_error = member("double")


PACK_NETWORK = Operation("pack_network", HashGrid, alone=True)
PACK_OCCUPANCY = Operation("pack_occupancy", OccupancyJob, alone=True)
MEASURE_TABLE_SCRATCH = Operation("measure_table_scratch", UpdateJob, alone=True)
QUERY = Operation("query", QueryJob)
RENDER_VIEW = Operation("render_view", RenderJob)
RENDER_RAYS = Operation("render_rays", RenderJob)
TRAIN = Operation("train", TrainJob)


@functools.cache
def program(levels: int, **own: float) -> Program:
    header = constants.header(LEVELS=levels, LAYERS=constants.LAYERS, GROUP=MOST_CHUNK_RAYS, COLOUR_OUTPUTS=3, **own)
    return Program(
        f'{header}#include "rendering.h"\n#include "training.h"\n',
        (PACK_NETWORK, PACK_OCCUPANCY, MEASURE_TABLE_SCRATCH, QUERY, RENDER_VIEW, RENDER_RAYS, TRAIN),
        (FOLDER,),
        tuple(f"sizeof({name})" for name in _BUFFERS),
    )
