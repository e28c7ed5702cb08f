// The shader's loss at one point of the true surface, for a CPU and a card alike. The twin is `shading_gradients`.
#pragma once
#include "lighting.h"

namespace kiln {

// A row of `take_surface_points` in shading/points.py.
struct alignas(8) SurfacePoint {
    u16 place[3], emission;
    u16 halves[4][4];

    // The last lanes of these three hold the albedo.
    Quad direction() const { return load_halves(halves[0]); }
    Quad normal() const { return load_halves(halves[1]); }
    Quad light() const { return load_halves(halves[2]); }
    Quad tilt() const { return load_halves(halves[3]); }
    bool has_tilt() const { return emission & HAS_TILT; }
    float transmission() const { return tilt().w; }
    Quad root_albedo() const { return Quad{direction().w, normal().w, light().w, transmission()}; }

    Quad root_emission() const {
        auto level = [&](int channel) { return float(emission >> 5 * channel & EMISSION_STEPS); };
        return (1.f / EMISSION_STEPS) * Quad{level(0), level(1), level(2), 0};
    }

    // In the grid, at some length above the surface.
    Quad lifted(float length) const {
        return (1.f / PLACE_STEPS) * Quad{float(place[0]), float(place[1]), float(place[2]), 0} + length * normal();
    }
};

// The gradient at the first network's outputs of the loss against the passes. The point was lifted by `height` shells.
// Here and below, `material` is posed.
INLINE Material passes_gradient(const ShadingLoss& loss, const SurfacePoint& truth, const Pose* pose, float height,
                                const Material& material) {
    auto huber = [&](Quad error) { return loss.pass_weight * clamp(error, -loss.pass_delta, loss.pass_delta); };
    auto of_colour = [&](Quad error) {
        Quad hue = clamp(Quad{error.x - error.y, 0, error.z - error.y, 0}, -loss.hue_delta, loss.hue_delta);
        return huber(error) + loss.pass_weight * loss.hue_boost * Quad{hue.x, -hue.x - hue.z, hue.z, 0};
    };
    float side = loss.is_two_sided && dot3(truth.normal(), material.normal) < 0 ? -1.f : 1.f;
    float known = truth.has_tilt();
    Material at = {huber(material.normal - side * truth.normal()),
                   loss.tilt_prior * material.tilt + known * huber(material.tilt - side * truth.tilt()),
                   of_colour(material.root_albedo - truth.root_albedo()),
                   of_colour(material.root_emission - truth.root_emission())};
    if constexpr (IS_CARRIED) {
        float solid = 1 - pose->hole();
        at = at_rest({solid * at.normal, solid * at.tilt, solid * at.root_albedo, solid * at.root_emission}, pose);
    }
    at.normal.w = loss.height_weight * clamp(material.normal.w - side * height, -1.f, 1.f);
    at.tilt.w = at.root_emission.w = 0;
    return at;
}

// How much of the light's gradient reaches a level of the grid.
INLINE float light_share(const ShadingLoss& loss, int level, float transmission) {
    return loss.light_shares[level] + transmission * (loss.glass_light_shares[level] - loss.light_shares[level]);
}

// The gradients of the loss against the light, at the outputs of both networks, before any activation. Returns the mean
// squared error.
INLINE float light_gradients(const ShadingLoss& loss, const LightMaps& maps, const SurfacePoint& truth, const Pose* pose,
                             const Material& material, const Response& response, Material& at, Response& at_response) {
    Lighting lighting;
    lighting.find(maps, material, response, truth.direction(), pose);
    Quad weight = 1.f / (lighting.colour + TONE_TOE);
    Quad error = clamp((lighting.colour - truth.light()) * weight, -LIGHT_ERROR_LIMIT, LIGHT_ERROR_LIMIT);
    if constexpr (IS_CARRIED) error = (1 - pose->hole()) * error;
    lighting.backward(material, response, truth.direction(), error * weight, at, at_response);
    auto steered = [&](Quad raw) { return loss.steering * clamp(raw, -loss.steering_limit, loss.steering_limit); };
    at = at_rest({steered(at.normal), steered(at.tilt), steered(at.root_albedo), steered(at.root_emission)}, pose);
    return dot3(error, error) / 3;
}

}  // namespace kiln
