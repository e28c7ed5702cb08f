"""What a capture does for an animated subject.

nerfkiln.datasets.animation tells its two parts, the carried and the loose.

    clock       steps the scene, so that simulations come out as in a render of the animation
    simulations finds those that are not baked, and readies them
    latecomers  finds the objects that show only at other frames than the current one
    looks       tells which materials can be carried
    history     what one mesh does over time
    recording   reads the subject at one moment after another
    keys        adds keys between frames, where a spline would miss the motion
    welding     makes a mesh connected, and a heavy one lighter
    rest        chooses each mesh's shape at rest, and lays the parts out apart
    fitting     a history as it is stored
    following   cameras that follow the subject, and the frame of each
    layers      switches the scene between the whole subject and either part
    flow        Cycles' vector pass as optical flow
    tracking    all that a capture needs to know of the motion, before its first view
"""
