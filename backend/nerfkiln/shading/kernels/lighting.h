// From what the networks say of one point to its colour, and back. The twin is `Shader.lit` in shading/shader.py.
// A CPU and a card both compile this, so it uses only what the Quads of both can do.
#pragma once
#include "primitives.h"

namespace kiln {

// The light of one map in one direction, and its slopes across and down that map's -1 to 1.
struct LightSample {
    Quad light, across, down;
};

// See shading/surroundings.py. Whatever the direction, even NaN, the texels lie within the map.
INLINE LightSample look_up(const LightMaps& maps, int blur, Quad direction, float shrink) {
    int first = maps.layout[2 * blur], size = maps.layout[2 * blur + 1];
    float half = 0.5f * (size - 1);
    Quad place = half * (shrink * direction + 1.f), cell = clamp(place, 0.f, float(size - 2));
    int column = int(cell.x), row = int(cell.y);
    float across = place.x - column, down = place.y - row;
    const u16* texel = maps.texels + 4 * (first + ((direction.z < 0) * size + row) * size + column);
    Quad left = load_halves(texel), left_slope = load_halves(texel + 4 * size) - left;
    Quad right = load_halves(texel + 4), right_slope = load_halves(texel + 4 * size + 4) - right;
    left += down * left_slope;
    right += down * right_slope;
    return {mix(left, right, across), half * (right - left), half * mix(left_slope, right_slope, across)};
}

INLINE float shrink_of(Quad direction) { return inverse_root(1 + magnitude(direction.z)); }

// The gradient at a direction, from those at its place on a map.
INLINE Quad at_direction(Quad direction, float shrink, float across, float down) {
    float outward = (across * direction.x + down * direction.y) * shrink * shrink;
    return shrink * Quad{across, down, direction.z < 0 ? 0.5f * outward : -0.5f * outward, 0};
}

// A normal of any length, made a unit.
struct Normal {
    Quad unit;
    float inverse_length;

    void set(Quad raw) {
        inverse_length = inverse_root(dot3(raw, raw) + SHORTEST_NORMAL * SHORTEST_NORMAL);
        unit = inverse_length * raw;
    }
    Quad reflect(Quad direction) const { return direction - 2 * dot3(direction, unit) * unit; }
    Quad at_raw(Quad at_unit) const { return inverse_length * (at_unit - dot3(unit, at_unit) * unit); }
};

// The surroundings as a surface of some roughness reflects them.
struct Lobe {
    Normal normal;
    Quad reflected, light, across, down, per_blur;
    float shrink;

    void find(const LightMaps& maps, Quad raw_normal, Quad direction, float roughness) {
        normal.set(raw_normal);
        reflected = normal.reflect(direction);
        shrink = shrink_of(reflected);
        float blur = clamp(roughness * (BLURS - 1), 0.f, float(BLURS - 1));
        int lower = lesser(int(blur), BLURS - 2);
        float share = blur - lower;
        LightSample sharper = look_up(maps, lower, reflected, shrink);
        LightSample softer = look_up(maps, lower + 1, reflected, shrink);
        light = mix(sharper.light, softer.light, share);
        across = mix(sharper.across, softer.across, share);
        down = mix(sharper.down, softer.down, share);
        per_blur = softer.light - sharper.light;
    }

    Quad at_raw_normal(Quad direction, Quad at_light) const {
        Quad at = at_direction(reflected, shrink, dot3(at_light, across), dot3(at_light, down));
        return normal.at_raw(-2 * (dot3(direction, normal.unit) * at + dot3(at, normal.unit) * direction));
    }
};

// The surroundings through glass: `_transmitted` in shader.py.
struct Refraction {
    Lobe lobe;
    float inwards, per_bend, per_cosine;  // how far a ray is pulled along the normal, and the slopes of that

    void find(const LightMaps& maps, Quad facing, Quad direction, float bend, float roughness) {
        float cosine = -dot3(direction, facing);
        float square = bend * bend + cosine * cosine + SHORTEST_NORMAL * SHORTEST_NORMAL;
        float inverse = inverse_root(square);
        inwards = square * inverse - cosine;
        per_bend = bend * inverse;
        per_cosine = cosine * inverse - 1;
        lobe.find(maps, direction - inwards * facing, -1.f * direction, roughness);
    }

    Quad at_facing(Quad facing, Quad direction, Quad at_light, float& at_bend) const {
        Quad at_inner = lobe.at_raw_normal(-1.f * direction, at_light);
        float at_inwards = -dot3(at_inner, facing);
        at_bend = at_inwards * per_bend;
        return -inwards * at_inner - at_inwards * per_cosine * direction;
    }
};

// The first network's outputs. The rest are features for the second.
struct Material {
    Quad normal, tilt, root_albedo, root_emission;  // with, in the last lanes: height, lever, transmission and bend
};
static_assert(sizeof(Material) == MATERIAL * sizeof(float));

// How a carried point stands at its time: a row of shading/poses.py. A still shader has none, and never reads one.
struct alignas(8) Pose {
    u16 turn[4], light[4], tint[4], cues[CUES / 4][4];

    Quad matte_light() const { return load_halves(light); }
    float hole() const { return matte_light().w; }
    Quad normal() const { return Quad{1, 1, 1, 0} * load_halves(cues[0]); }

    // From rest to the world, or with a `way` of -1 back. The last lane stays.
    Quad turned(Quad vector, float way) const {
        Quad axis = load_halves(turn);
        return vector + 2 * cross(axis, cross(axis, vector) + way * axis.w * vector);
    }
};

// `posed` in shader.py.
INLINE Material posed(const Material& material, const Pose* pose) {
    if constexpr (!IS_CARRIED) return material;
    return {pose->normal() + pose->turned(material.normal, 1), pose->turned(material.tilt, 1),
            material.root_albedo + load_halves(pose->tint), material.root_emission};
}

// The gradient at a material, from that at the posed one.
INLINE Material at_rest(const Material& at, const Pose* pose) {
    if constexpr (!IS_CARRIED) return at;
    return {pose->turned(at.normal, -1), pose->turned(at.tilt, -1), at.root_albedo, at.root_emission};
}

// A point near the surface, moved along its ray onto it: `Shader.settled`. `raw_normal` is a Material's.
INLINE Quad settled(Quad point, Quad direction, Quad raw_normal, float shell) {
    Normal normal;
    normal.set(raw_normal);
    float slope = dot3(normal.unit, direction), height = clamp(raw_normal.w, -1.f, 1.f);
    return point - shell * height * slope / (slope * slope + GRAZING * GRAZING) * direction;
}

// What the second network knows of the view: the harmonics of this direction, with its last lane for the first of them.
INLINE Quad view_of(Quad raw_normal, Quad direction, const Pose* pose) {
    if constexpr (IS_CARRIED) raw_normal = pose->normal() + pose->turned(raw_normal, 1);
    Normal normal;
    normal.set(raw_normal);
    Quad view = normal.reflect(direction);
    view.w = FACING_GAIN * dot3(normal.unit, direction);
    return view;
}

// The second network's outputs, after their activations: `Response` in shader.py.
struct Response {
    Quad matte, tinted, coat, glow;  // with, in the last lanes: base and coat roughness, the white gain, the bounce

    void activate() {
        auto gains = [](Quad raw, int i) {
            raw += Quad{FIRST_RESPONSE[i], FIRST_RESPONSE[i + 1], FIRST_RESPONSE[i + 2], FIRST_RESPONSE[i + 3]};
            return exponential(clamp(raw, -LARGEST_GAIN, LARGEST_GAIN));
        };
        *this = {gains(matte, 0), gains(tinted, 4), gains(coat, 8), gains(glow, 12)};
        matte.w /= 1 + matte.w;
        tinted.w /= 1 + tinted.w;
    }
};
static_assert(sizeof(Response) == COLOUR_OUTPUTS * sizeof(float));

struct Lighting {
    Lobe base, coat;
    Refraction through;  // found only if `transmitted` is above 0
    Quad facing, albedo, body, received, colour;
    LightSample sky;  // what a matte surface receives
    float side, shrink, transmitted;

    // `material` is posed.
    void find(const LightMaps& maps, const Material& material, const Response& response, Quad direction,
              const Pose* pose) {
        base.find(maps, material.normal - material.tilt, direction, response.matte.w);
        coat.find(maps, material.normal + (COAT_LEVER + material.tilt.w) * material.tilt, direction, response.tinted.w);
        side = dot3(base.normal.unit, direction) < BACK_FACING ? 1 : -1;
        facing = side * base.normal.unit;
        shrink = shrink_of(facing);
        sky = look_up(maps, BLURS - 1, facing, shrink);
        if constexpr (IS_CARRIED) {
            Quad smooth = pose->normal();
            Quad gain = pose->matte_light() / (look_up(maps, BLURS - 1, smooth, shrink_of(smooth)).light + DIMMEST_SKY);
            sky = {gain * sky.light, gain * sky.across, gain * sky.down};
        }
        transmitted = clamp((material.root_albedo.w - OPAQUE_BELOW) / (1 - OPAQUE_BELOW), 0.f, 1.f);
        body = base.light;
        if (transmitted > 0) {
            through.find(maps, facing, direction, FIRST_BEND + material.root_emission.w, response.matte.w);
            body = mix(base.light, through.lobe.light, transmitted);
        }
        albedo = material.root_albedo * material.root_albedo;
        received = response.matte * sky.light + response.tinted * body + response.glow.w;
        colour = albedo * received + response.coat.w * base.light + response.coat * coat.light + response.glow +
                 material.root_emission * material.root_emission;
    }

    // From the gradient at the colour to those at the material and at the response before its activations.
    void backward(const Material& material, const Response& response, Quad direction, Quad at_colour,
                  Material& at_material, Response& at_response) const {
        Quad at_received = at_colour * albedo, at_sky = at_received * response.matte;
        Quad at_body = at_received * response.tinted, at_coat = at_colour * response.coat;
        Quad at_base = (1 - transmitted) * at_body + response.coat.w * at_colour;
        Quad at_facing = at_direction(facing, shrink, dot3(at_sky, sky.across), dot3(at_sky, sky.down));
        float at_base_blur = dot3(at_base, base.per_blur), at_bend = 0;
        if (transmitted > 0) {
            at_facing += through.at_facing(facing, direction, transmitted * at_body, at_bend);
            at_base_blur += transmitted * dot3(at_body, through.lobe.per_blur);
        }

        auto at_roughness = [](float at_blur, float share) { return at_blur * (BLURS - 1) * share * (1 - share); };
        at_response = {at_sky * sky.light, at_body * body, at_coat * coat.light, at_colour * response.glow};
        at_response.matte.w = at_roughness(at_base_blur, response.matte.w);
        at_response.tinted.w = at_roughness(dot3(at_coat, coat.per_blur), response.tinted.w);
        at_response.coat.w = dot3(at_colour, base.light) * response.coat.w;
        at_response.glow.w = sum3(at_received) * response.glow.w;

        Quad at_lower = base.at_raw_normal(direction, at_base) + base.normal.at_raw(side * at_facing);
        Quad at_upper = coat.at_raw_normal(direction, at_coat);
        at_material = {at_lower + at_upper, (COAT_LEVER + material.tilt.w) * at_upper - at_lower,
                       2 * at_colour * received * material.root_albedo, Quad{0, 0, 0, at_bend}};
        at_material.normal.w = at_material.root_albedo.w = 0;
        at_material.tilt.w = dot3(at_upper, material.tilt);
    }
};

}  // namespace kiln
