"""The one argument of every kernel. Lengths and points are in model space."""

from nerfkiln.compute.structs import declared, member
from nerfkiln.methods.hashgrid.constants import LAYERS, OptimiserJob


class GridJob(OptimiserJob):
    """What any table with its two networks needs, to be read and to learn."""

    alignment = 16  # kernels load so many bytes at once, and a card faults on a misaligned load

    table = member("u16*")  # (entries, 4) halves
    levels = member("const int*")  # (LEVELS, 5), from `level_rows`
    weights = member("float*", LAYERS)  # each layer's (inputs, outputs)
    network = member("void*")  # the same in half precision: a PackedNetwork

    # A step
    seed = member("u64")
    step_number = member("int")
    weight_gradients = member("float*")  # (WEIGHT_TILES, 2, WARP, 4), zero between steps
    table_gradient = member("float*")  # (entries, 4), zero between steps
    touched = member("u8*")  # whether each LINE of entries has a gradient, in `touched_spans` whole spans
    touched_spans = member("int")


class FieldJob(GridJob):
    """Only a field that moves reads `slabs` and the times."""

    # The field
    linear = member("int")  # colours are light, not display values
    density_scale = member("float")

    # Marching
    empty_reach = member("const u8*")  # (GRID, GRID, GRID) how many cells away the nearest occupied one is
    slabs = member("int")  # how many such grids there are
    unbounded = member("int")
    step_length = member("float")
    near = member("float")
    min_transmittance = member("float")  # a ray ends once its transmittance is below this
    shading_roulette = member("float")  # lighter samples are shaded by chance in training, and with others in rendering
    regions = member("const float*")  # (region_count, REGION_COLUMNS): a 3x4 matrix into the region, is a sphere, keeps
    region_count = member("int")

    # One of the three passes that find the empty_reach
    pass_input = member("const u8*")  # for axis 0, whether each cell is occupied; then the last pass's output
    pass_output = member("u8*")
    pass_axis = member("int")

    # A refresh of the occupancy grid (see radiance/occupancy.py). It probes `count` candidates
    occupied = member("u8*")  # (GRID, GRID, GRID)
    candidates = member("const i64*")  # the cells that may ever be occupied
    peaks = member("float*")  # one for each of those
    threshold = member("const float*")  # (1,)
    turn = member("int")
    empty_probe_interval = member("int")
    occupancy_decay = member("float")
    peak_ceiling = member("float")

    # Views (see scene/camera_table.py)
    poses = member("const float*")  # (views, 3, 4)
    layouts = member("const i64*")  # (views, 6)
    lenses = member("const float*")  # (nodes, 4)
    view_times = member("const float*")  # (views,)

    # Rendering and queries
    count = member("i64")  # of rays or points
    origins = member("const float*")  # (count, 3); null renders view 0. For a query, the points in the grid
    directions = member("const float*")  # (count, 3)
    spans = member("const float*")  # (count, 2) nearest and farthest distance
    times = member("const float*")  # (count,)
    positions = member("const float*")  # (count, 2) in the image of view 0; null takes the centre of every pixel
    z_depth = member("int")
    near_depth = member("float")  # a view is clipped to these, in its own measure of depth
    far_depth = member("float")
    clear = member("float")  # the sample after one that weighs less than this is left out
    run_weight = member("float")  # a run of samples that share a colour ends once it weighs this
    run_reach = member("float")  # or lies this many steps behind
    colours = member("float*")  # (count, 4)
    depths = member("float*")  # (count,)
    surfaces = member("float*")  # (count,)
    densities = member("float*")  # (count,)
    first_patch = member("int")  # a large picture takes several launches
    end_patch = member("int")
    claimed_patches = member("int*")  # (1,) zero at the start of each
    counts = member("i64*")  # (2,) added to: evaluations of the density, and of the colour

    # What training draws rays from
    pixels = member("const void*")  # (pixels, 4) straight bytes, or premultiplied halves if linear
    true_depths = member("const float*")  # (pixels,) along the ray, 0 where unknown; or null
    usable = member("const u8*")  # (pixels,) or null
    supplied_rows = member("const int*")  # (pixels,) the supplied ray that each trains instead, or -1; or null
    supplied_rays = member("const float*")  # (rows, SUPPLIED_COLUMNS); see `SuppliedRays` in scene/views.py
    draw_table = member("const int*")  # (draw_table_size,) blocks, each as often as it should be drawn
    draw_table_size = member("int")
    blocks_across = member("int")
    block_errors = member("float*")  # (views, blocks_across, blocks_across)
    error_beta = member("float")
    hit_mask = member("u8*")  # the cells where rays have met something solid, then the blocks with smoke
    solid_density = member("float")

    # The loss
    huber_delta = member("float")
    background = member("float")
    depth_weight = member("float")
    distortion_weight = member("float")
    damping_distance = member("float")  # nearer samples learn less, which keeps floaters away from the cameras
    nearness_weight = member("float")  # and their weight is penalised
    revival_weight = member("float")
    backward_roulette = member("float")  # below this share of the mean gradient, a sample goes backward by chance
    appearances = member("const float*")  # (views, 2, 3) gain and offset, or null
    view_gradients = member("float*")  # (views, 12) summed: shift, turn, gain, offset; or null
    refine_poses = member("int")

    # A step
    batch = member("int")  # samples wanted
    running_means = member("float*")  # (2,) from step to step: samples a ray, and the size of a sample's gradient
    totals = member("double*")  # (SUMS,) each step's sums, added up
    tally = member("void*")  # a Tally, zero between steps
    shaded = member("void*")  # `shaded_capacity` ShadedSamples for each warp that traces
    shaded_capacity = member("int")
    thin_samples = member("void*")  # MOST_THIN_SAMPLES words for each such warp
    kept = member("void*")  # `kept_capacity` KeptSamples
    kept_capacity = member("int")


@declared
class Job(FieldJob):
    pass
