/* Written by ddneural. Certified, scope robust; certificate.json says for which states.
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
        -4.4330368f, -5.03529549f
    };
    static const float k1[4] = {
        -4194304.0f, 4194304.0f, -4194304.0f, 4194304.0f
    };
    static const float k2[2] = {
        1.0f, 0.25f
    };
    static const float k3[3] = {
        0.949097991f, -0.194947228f, 0.341463715f
    };
    static const float k4[6] = {
        2.40720177f, 1.89128566f, 0.721027553f, 1.15716362f, -1.08353364f, -0.767480135f
    };
    static const float k5[3] = {
        0.0964832008f, 0.820588887f, -0.943365693f
    };
    static const float k6[3] = {
        0.0961849242f, 0.675390244f, -0.736764789f
    };
    static const float k7[1] = {
        4.0f
    };
    static const float k8[2] = {
        -4.0f, 4.0f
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
        2.47890735f, 1.34078717f, -0.550128281f, 2.72977924f
    };
    static const float k2[2] = {
        1.0f, 0.25f
    };
    static const float k3[8] = {
        -0.767332196f, 1.20192885f, -0.0530749969f, -0.162716091f, -1.45743847f, -1.56073272f,
        -0.282742143f, -0.319860876f
    };
    static const float k4[8] = {
        0.976296186f, 2.27016735f, -1.07356131f, 0.429470867f, -0.183104649f, -4.33234549f,
        -1.39772689f, -2.97784567f
    };
    static const float k5[4] = {
        0.18971841f, 0.00266077858f, -0.0700426847f, -1.24564743f
    };
    static const float k6[4] = {
        0.187474534f, 0.0026607723f, -0.069928363f, -0.847058594f
    };
    static const float k7[6] = {
        -0.999999762f, 0.999999762f, -3.99999905f, 3.99999905f, -3.40282347e+38f, 1.06970346f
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
