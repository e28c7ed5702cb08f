"""Cameras for a place: a building, a street or a landscape. They follow from its geometry, and never from a render.

site       the surfaces, for rays to be cast at
columns    where to look for a footing: densely among buildings, and sparsely on open ground
viewers    where a viewer can be: on foot, on the artist's own camera path, and in the air
sightings  what each viewer sees, as cells of the surface, and how finely each cell is wanted
cover      the fewest views that give every cell its pixels
planner    all of those, as the cameras of each split
"""
