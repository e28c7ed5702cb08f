// The ray through a position in an image.
// The twin is `CameraTable.rays` in scene/camera_table.py, which explains the tables.
#pragma once
#include "marching.h"

namespace kiln {

struct Layout {
    i64 width, height, first_pixel, first_node, nodes_across, orthographic;
};

struct Camera {
    const Layout& layout;
    const Quad* nodes;
    Quad axes[3], position;
    float node_scale_x, node_scale_y;  // nodes for each pixel

    Camera(const Cameras& cameras, int view) : layout(cameras.layouts[view]) {
        const float* pose = cameras.poses + 3 * 4 * view;
        UNROLL for (int i = 0; i < 3; i++) axes[i] = Quad{pose[i], pose[4 + i], pose[8 + i], 0};
        position = Quad{pose[3], pose[7], pose[11], 0};
        nodes = cameras.lenses + layout.first_node;
        node_scale_x = float(layout.nodes_across - 1) / float(layout.width);
        node_scale_y = float(layout.nodes_across - 1) / float(layout.height);
    }

    // Set the walk's origin and direction. Returns the depth that a unit of length gains, along the axis or the ray.
    float aim(Walk& walk, float x, float y, bool z_depth = true) const {
        float u = x * node_scale_x, v = y * node_scale_y;
        float last = float(layout.nodes_across - 2);
        int column = int(clamp(u, 0.f, last)), row = int(clamp(v, 0.f, last));
        const Quad *above = nodes + row * layout.nodes_across + column, *below = above + layout.nodes_across;
        Quad across = u - column, down = v - row;
        Quad local = mix(mix(above[0], above[1], across), mix(below[0], below[1], across), down);
        Quad turned = local.x * axes[0] + local.y * axes[1] + local.z * axes[2];
        Quad heading = layout.orthographic ? -axes[2] : turned;
        float stretch = __builtin_sqrtf(dot3(heading, heading));
        walk.origin = layout.orthographic ? position + turned : position;
        walk.direction = heading / stretch;
        return (z_depth ? 1 : __builtin_sqrtf(dot3(local, local))) / stretch;
    }
};

}  // namespace kiln
