/* Written by ddneural. Certified, scope nominal; certificate.json says for which states.
 * After an edit, `ddneural verify` refuses this file.
 */
#include "controller.h"

#include <math.h>
#include <stdint.h>

#ifdef __FAST_MATH__
#error "compile controller.c without -ffast-math: its error bound needs IEEE arithmetic"
#endif

/* Reads the exponent's bits, which no compiler option can optimise away. */
static int all_finite(const float *state)
{
    int i;

    for (i = 0; i < DDNEURAL_STATES; ++i) {
        union {
            float number;
            uint32_t bits;
        } word;

        word.number = state[i];
        if ((word.bits & UINT32_C(0x7F800000)) == UINT32_C(0x7F800000)) {
            return 0;
        }
    }
    return 1;
}

static float dot(const float *weights, const float *values, int count)
{
    float sum = 0.0f;
    int i;

    for (i = 0; i < count; ++i) {
        sum += weights[i] * values[i];
    }
    return sum;
}

static float clip(float value, const float *bounds)
{
    return value < bounds[0] ? bounds[0] : value > bounds[1] ? bounds[1] : value;
}

static float within(const float *values, const float *bounds, int count)
{
    int i;

    for (i = 0; i < count; ++i) {
        if (!(values[i] >= bounds[2 * i] && values[i] <= bounds[2 * i + 1])) {
            return 0.0f;
        }
    }
    return 1.0f;
}

static void evaluate_control(const float *state, float *input)
{
    static const float k0[2] = {
        -5.9433856f, -7.38066292f
    };
    static const float k1[4] = {
        -2097152.0f, 2097152.0f, -2097152.0f, 2097152.0f
    };
    static const float k2[2] = {
        1.0f, 0.5f
    };
    static const float k3[3] = {
        -0.047571633f, -0.235348314f, 1.7327491f
    };
    static const float k4[6] = {
        0.352015406f, 1.02383113f, 0.916164339f, 0.220144644f, 2.29917836f, 2.71487594f
    };
    static const float k5[3] = {
        1.20453417f, 0.830134213f, 0.0484361611f
    };
    static const float k6[3] = {
        0.835032403f, 0.680548072f, 0.0483983196f
    };
    static const float k7[1] = {
        3.0f
    };
    static const float k8[2] = {
        -3.0f, 3.0f
    };
    float v0[2];
    float v1[3];
    int i;

    for (i = 0; i < 2; ++i) {
        v0[i] = clip(state[i], &k1[2 * i]) * k2[i];
    }
    for (i = 0; i < 3; ++i) {
        v1[i] = tanhf((dot(&k4[2 * i], v0, 2) + k5[i])) - k6[i];
    }
    for (i = 0; i < 1; ++i) {
        input[i] = clip((tanhf((dot(&k0[2 * i], v0, 2) + dot(&k3[3 * i], v1, 3))) * k7[i]), &k8[2 * i]);
    }
}

int ddneural_control(const float state[DDNEURAL_STATES], float input[DDNEURAL_INPUTS])
{
    if (!all_finite(state)) {
        input[0] = 0.0f;
        return DDNEURAL_NOT_FINITE;
    }
    evaluate_control(state, input);
    return DDNEURAL_OK;
}

static void evaluate_inside(const float *state, float *answer)
{
    static const float k0[2] = {
        1.0f, 1.0f
    };
    static const float k1[4] = {
        5.24372721f, 4.90819454f, 3.27537847f, 7.46594048f
    };
    static const float k2[2] = {
        1.0f, 0.5f
    };
    static const float k3[8] = {
        1.19415414f, -1.37355924f, 1.57448375f, -1.22510386f, -2.4736433f, -2.96976542f,
        1.65981555f, -2.6332736f
    };
    static const float k4[8] = {
        -1.08884668f, -0.114419863f, 1.14076841f, 1.8371563f, -1.37442696f, -0.960136116f,
        1.22065187f, 1.9566896f
    };
    static const float k5[4] = {
        -0.00227981689f, -0.672015071f, 0.00159210886f, 0.773682475f
    };
    static const float k6[4] = {
        -0.00227981294f, -0.58630383f, 0.00159210747f, 0.649065673f
    };
    static const float k7[6] = {
        -0.999999762f, 0.999999762f, -1.99999952f, 1.99999952f, -3.40282347e+38f, 1.21395147f
    };
    float v0[3];
    float v1[1];
    float v2[2];
    float v3[2];
    float v4[2];
    float v5[4];
    int i;

    for (i = 0; i < 2; ++i) {
        v4[i] = state[i] * k2[i];
    }
    for (i = 0; i < 4; ++i) {
        v5[i] = tanhf((dot(&k4[2 * i], v4, 2) + k5[i])) - k6[i];
    }
    for (i = 0; i < 2; ++i) {
        v3[i] = dot(&k1[2 * i], v4, 2) + dot(&k3[4 * i], v5, 4);
    }
    for (i = 0; i < 2; ++i) {
        v2[i] = v3[i] * v3[i];
    }
    for (i = 0; i < 1; ++i) {
        v1[i] = dot(&k0[2 * i], v2, 2);
    }
    v0[0] = state[0];
    v0[1] = state[1];
    v0[2] = v1[0];
    for (i = 0; i < 1; ++i) {
        answer[i] = within(v0, k7, 3);
    }
}

int ddneural_inside(const float state[DDNEURAL_STATES])
{
    float answer = 0.0f;

    if (all_finite(state)) {
        evaluate_inside(state, &answer);
    }
    return answer > 0.5f;
}
