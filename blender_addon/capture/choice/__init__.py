"""What the artist means to capture, judged by geometry alone: names play no part.

parts      the scene as a list of boxes and samples of their surfaces
forms      which of those are sheets, shells or walls
staging    which are floors, backdrops, rooms and the like
places     whether it is a place to move through: a street, a landscape, or a building with several rooms
choose     the subject and the rig that follow
"""
