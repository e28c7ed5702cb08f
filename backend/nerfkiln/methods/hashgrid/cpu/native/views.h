// The ray through a pixel, from the tables of rendering/views.py.
#pragma once
#include "marching.h"

namespace kiln {

struct Layout {
    i64 width, height, first_pixel, first_node, nodes_across, orthographic;
};

struct View {
    const Layout& layout;
    const Quad* nodes;
    Quad axes[3], position;
    float node_scale_x, node_scale_y;

    View(const Job& job, int index) : layout(((const Layout*)job.layouts)[index]) {
        const float* pose = job.poses + 12 * index;
        UNROLL for (int i = 0; i < 3; i++) axes[i] = Quad{pose[i], pose[4 + i], pose[8 + i], 0};
        position = Quad{pose[3], pose[7], pose[11], 0};
        nodes = (const Quad*)job.lenses + layout.first_node;
        node_scale_x = float(layout.nodes_across - 1) / float(layout.width);
        node_scale_y = float(layout.nodes_across - 1) / float(layout.height);
    }

    // Aim at an image position. Returns the depth that a unit of length gains, measured along the axis or the ray.
    float aim(Walk& walk, float x, float y, bool z_depth = true) const {
        float u = x * node_scale_x, v = y * node_scale_y, last = float(layout.nodes_across - 2);
        int column = int(clamp(u, 0.f, last)), row = int(clamp(v, 0.f, last));
        const Quad *above = nodes + row * layout.nodes_across + column, *below = above + layout.nodes_across;
        Quad across = u - column, down = v - row;
        Quad local = mix(mix(above[0], above[1], across), mix(below[0], below[1], across), down);
        Quad turned = local.x * axes[0] + local.y * axes[1] + local.z * axes[2];
        Quad heading = layout.orthographic ? -axes[2] : turned;
        float stretch = __builtin_sqrtf(dot3(heading, heading));
        walk.origin = layout.orthographic ? position + turned : position, walk.direction = heading / stretch;
        return (z_depth ? 1 : __builtin_sqrtf(dot3(local, local))) / stretch;
    }
};

}  // namespace kiln
