"""What a capture does for an animated subject. nerfkiln.datasets.animation tells its two parts, carried and loose.

clock      steps the scene, so that simulations come out as in a render of the animation
history    what one mesh does over time
recording  evaluates every frame, and tells which surfaces are carried
keys       adds keys between frames, where a spline would miss the motion
welding    makes a mesh connected, and a heavy one lighter
fitting    a history as it is stored
rest       chooses each mesh's shape at rest, and lays the parts out apart
tracking   all of those, from a scene to its `Motion`
following  cameras that follow the subject, and the frame of each
layers     switches the scene between the whole subject and either part
flow       Cycles' vector pass as optical flow
"""
