// The two places where a field that moves differs from a still one. methods/dynamic replaces this file with its own.
#pragma once
#include "encoding.h"

namespace kiln {

INLINE Features encode_samples(const Job& job, const Level* levels, Quad point, int first_lane) {
    return encode(job, levels, point, first_lane);
}

// Take the gradients at a sample's features on to whatever moved it. Returns where it lies in the hash grid.
INLINE Quad backward_to_motion(const Job&, Quad point, int view, Quad* pulls, bool is_real) { return point; }

}  // namespace kiln
