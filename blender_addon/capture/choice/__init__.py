"""What the artist means to capture, judged by geometry alone: names play no part.

parts      the scene as a list of boxes and samples of their surfaces
forms      which of those are sheets, shells or walls
staging    which are floors, backdrops, rooms and the like
choose     the subject and the rig that follow
"""
