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
        -5.07841301f, -7.73094797f
    };
    static const float k1[4] = {
        -4194304.0f, 4194304.0f, -4194304.0f, 4194304.0f
    };
    static const float k2[2] = {
        1.0f, 0.25f
    };
    static const float k3[3] = {
        0.0336595252f, 0.0720705166f, -0.730097055f
    };
    static const float k4[6] = {
        -0.382293075f, 0.812104404f, 0.140941665f, -1.1562711f, 2.11329842f, 4.21531487f
    };
    static const float k5[3] = {
        0.249605671f, -0.760832667f, 1.55484402f
    };
    static const float k6[3] = {
        0.244547948f, -0.641567171f, 0.91458118f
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
        5.50447512f, 7.6244626f, 1.71204007f, 7.77693605f
    };
    static const float k2[2] = {
        1.0f, 0.25f
    };
    static const float k3[8] = {
        0.942385972f, -1.44515717f, 1.12358725f, -2.58034539f, -0.76691258f, -0.0621664785f,
        -2.49470043f, -2.85632849f
    };
    static const float k4[8] = {
        2.02029467f, -0.729133487f, -4.43059301f, -7.93965292f, -1.08807993f, 0.154856518f,
        1.73981953f, 2.94110966f
    };
    static const float k5[4] = {
        -3.00266576f, 3.46380496f, 0.157398298f, -0.12918283f
    };
    static const float k6[4] = {
        -0.995081007f, 0.998041213f, 0.15611124f, -0.12846899f
    };
    static const float k7[6] = {
        -0.999999762f, 0.999999762f, -3.99999905f, 3.99999905f, -3.40282347e+38f, 1.07364094f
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
