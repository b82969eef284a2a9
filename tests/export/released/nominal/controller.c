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
        -8.08005333f, -7.84850931f
    };
    static const float k1[4] = {
        -3145728.0f, 3145728.0f, -3145728.0f, 3145728.0f
    };
    static const float k2[2] = {
        1.0f, 0.333333343f
    };
    static const float k3[4] = {
        0.885708988f, -0.0456974953f, -0.356675714f, 0.214321852f
    };
    static const float k4[8] = {
        4.78760958f, 4.56327534f, 0.996356726f, 0.133551344f, 2.63915777f, 2.48553753f,
        -1.97849178f, -1.25814188f
    };
    static const float k5[4] = {
        0.0743825063f, 0.805654764f, 1.02408659f, -0.886713684f
    };
    static const float k6[4] = {
        0.0742456317f, 0.66718626f, 0.7715258f, -0.709766746f
    };
    static const float k7[1] = {
        5.0f
    };
    static const float k8[2] = {
        -5.0f, 5.0f
    };
    float v0[2];
    float v1[4];
    int i;

    for (i = 0; i < 2; ++i) {
        v0[i] = clip(state[i], &k1[2 * i]) * k2[i];
    }
    for (i = 0; i < 4; ++i) {
        v1[i] = tanhf((dot(&k4[2 * i], v0, 2) + k5[i])) - k6[i];
    }
    for (i = 0; i < 1; ++i) {
        input[i] = clip((tanhf((dot(&k0[2 * i], v0, 2) + dot(&k3[4 * i], v1, 4))) * k7[i]), &k8[2 * i]);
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
        0.689031243f, 0.313946009f, 0.0721337795f, 2.09366608f
    };
    static const float k2[2] = {
        1.0f, 0.333333343f
    };
    static const float k3[8] = {
        0.762667596f, -0.642715752f, 0.328500688f, 0.680086017f, -1.33235967f, 0.952546f,
        0.702000976f, -0.272270292f
    };
    static const float k4[8] = {
        -0.0930963755f, 1.30912232f, -4.20190716f, -4.06053495f, -1.96096897f, -0.889978528f,
        3.2424078f, 2.2973969f
    };
    static const float k5[4] = {
        0.112172671f, 2.49613094f, 1.44700813f, 1.36984169f
    };
    static const float k6[4] = {
        0.111704551f, 0.986510992f, 0.895099699f, 0.878656089f
    };
    static const float k7[6] = {
        -0.999999762f, 0.999999762f, -2.99999928f, 2.99999928f, -3.40282347e+38f, 1.11282146f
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
