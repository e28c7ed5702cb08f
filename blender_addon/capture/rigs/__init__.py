"""Where the cameras go. `plan.plan_capture` turns the settings of a rig into the list of views."""
