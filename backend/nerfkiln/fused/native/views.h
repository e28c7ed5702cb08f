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

    void aim(Walk& walk, int x, int y) const {
        float u = (x + 0.5f) * node_scale_x, v = (y + 0.5f) * node_scale_y;
        const Quad *above = nodes + int(v) * layout.nodes_across + int(u), *below = above + layout.nodes_across;
        Quad across = u - int(u), down = v - int(v);
        Quad local = mix(mix(above[0], above[1], across), mix(below[0], below[1], across), down);
        Quad turned = local.x * axes[0] + local.y * axes[1] + local.z * axes[2];
        if (layout.orthographic) walk.origin = position + turned, walk.direction = -axes[2];
        else walk.origin = position, walk.direction = turned / __builtin_sqrtf(dot3(turned, turned));
    }
};

}  // namespace kiln
