"""From a scene to a dataset.

The artist's Blender saves a copy of its file (`snapshot`), and a background Blender (`main`, `worker`) takes that copy
through these steps. Each imports only those above it.

    addons     what other add-ons do to a render
    scene/     what the cameras are to see, and the changes that ready the copy
    choice/    which objects and which rig the artist means, where that is left automatic
    rigs/      where the cameras go
    animation/ the true motion of an animated subject, and cameras that follow it
    edits      where a place has changed since an earlier capture
    place      a place's settings and plan, with the views that an edit has left as they were
    optics     the mirrors and glass that a NeRF cannot learn
    undersides light for the sides on which the subject rests
    analysis   all of those, settled before the first view
    render/    one view after another
    store/     the dataset's files, and the receipts and evidence that let a capture resume
"""
