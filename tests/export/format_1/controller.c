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

/* floorf without the library. From 2^23 on, every float is whole. */
static float round_down(float value)
{
    if (value > -8388608.0f && value < 8388608.0f) {
        const float whole = (float)(int32_t)value;

        return whole > value ? whole - 1.0f : whole;
    }
    return value;
}

static float larger(float a, float b)
{
    return a > b ? a : b;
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
        -5.69954681f, -4.5933404f
    };
    static const float k1[2] = {
        -6.28318548f, -0.0f
    };
    static const float k2[2] = {
        0.159154937f, 0.0f
    };
    static const float k3[4] = {
        -6291456.0f, 6291456.0f, -6291456.0f, 6291456.0f
    };
    static const float k4[2] = {
        3.14159274f, 0.0f
    };
    static const float k5[2] = {
        0.602988183f, 0.166666672f
    };
    static const float k6[4] = {
        -0.132516205f, -0.0124701327f, -0.0710112751f, -0.0417359173f
    };
    static const float k7[8] = {
        0.125730217f, -0.132104859f, 0.640422642f, 0.104900114f, -0.535669386f, 0.361595064f,
        1.30400002f, 0.94708097f
    };
    static const float k8[4] = {
        -0.703735232f, -1.26542151f, -0.623274446f, 0.0413259789f
    };
    static const float k9[4] = {
        -0.606733322f, -0.852551877f, -0.553403795f, 0.0413024686f
    };
    static const float k10[1] = {
        -0.111571774f
    };
    static const float k11[1] = {
        -0.111111112f
    };
    static const float k12[1] = {
        2.25f
    };
    static const float k13[2] = {
        -2.0f, 2.5f
    };
    float v0[2];
    float v1[1];
    float v2[4];
    int i;

    for (i = 0; i < 1; ++i) {
        v1[i] = round_down(dot(&k2[2 * i], state, 2));
    }
    for (i = 0; i < 2; ++i) {
        v0[i] = (clip((state[i] + dot(&k1[1 * i], v1, 1)), &k3[2 * i]) - k4[i]) * k5[i];
    }
    for (i = 0; i < 4; ++i) {
        v2[i] = tanhf((dot(&k7[2 * i], v0, 2) + k8[i])) - k9[i];
    }
    for (i = 0; i < 1; ++i) {
        input[i] = clip(((tanhf(((dot(&k0[2 * i], v0, 2) + dot(&k6[4 * i], v2, 4)) + k10[i])) - k11[i]) * k12[i]), &k13[2 * i]);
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
        -6.28318548f, -0.0f
    };
    static const float k1[2] = {
        0.159154937f, 0.0f
    };
    static const float k2[2] = {
        1.0f, 1.0f
    };
    static const float k3[4] = {
        1.94865334f, 1.45346153f, 0.0f, 0.412349194f
    };
    static const float k4[2] = {
        3.14159274f, 0.0f
    };
    static const float k5[2] = {
        0.602988183f, 0.166666672f
    };
    static const float k6[12] = {
        0.00418296224f, 0.00692498218f, -0.0127408532f, -0.00252572028f, 0.0152769638f,
        0.0291017964f, -0.0245348215f, 0.0295011252f, 0.026226446f, 0.015225051f, 0.00515332352f,
        -0.00611726753f
    };
    static const float k7[12] = {
        -0.544259012f, -0.316300154f, 0.411630541f, 1.04251337f, -0.12853466f, 1.36646342f,
        -0.66519469f, 0.351510078f, 0.903470159f, 0.0940122977f, -0.743499279f, -0.921725392f
    };
    static const float k8[6] = {
        -0.457725823f, 0.22019513f, -1.00961816f, -0.209175572f, -0.159225017f, 0.540845573f
    };
    static const float k9[6] = {
        -0.428228885f, 0.216704026f, -0.765604079f, -0.20617725f, -0.157892928f, 0.493627787f
    };
    static const float k10[2] = {
        0.159154937f, 0.0f
    };
    static const float k11[8] = {
        1.50000274f, 4.79999733f, -5.99999857f, 5.99999857f, -3.40282347e+38f, 0.196551368f, -1.0f,
        1.0f
    };
    static const float k12[8] = {
        1.50004911f, 4.7999506f, -5.99999857f, 5.99999857f, -3.40282347e+38f, 0.196501911f, -32.0f,
        32.0f
    };
    static const float k13[8] = {
        1.50153518f, 4.79846478f, -5.99999857f, 5.99999857f, -3.40282347e+38f, 0.194921717f,
        -1024.0f, 1024.0f
    };
    float v0[4];
    float v1[2];
    float v2[1];
    float v3[1];
    float v4[2];
    float v5[2];
    float v6[2];
    float v7[6];
    float v8[1];
    int i;

    for (i = 0; i < 1; ++i) {
        v2[i] = round_down(dot(&k1[2 * i], state, 2));
    }
    for (i = 0; i < 2; ++i) {
        v1[i] = state[i] + dot(&k0[1 * i], v2, 1);
    }
    for (i = 0; i < 2; ++i) {
        v6[i] = (v1[i] - k4[i]) * k5[i];
    }
    for (i = 0; i < 6; ++i) {
        v7[i] = tanhf((dot(&k7[2 * i], v6, 2) + k8[i])) - k9[i];
    }
    for (i = 0; i < 2; ++i) {
        v5[i] = dot(&k3[2 * i], v6, 2) + dot(&k6[6 * i], v7, 6);
    }
    for (i = 0; i < 2; ++i) {
        v4[i] = v5[i] * v5[i];
    }
    for (i = 0; i < 1; ++i) {
        v3[i] = dot(&k2[2 * i], v4, 2);
    }
    for (i = 0; i < 1; ++i) {
        v8[i] = round_down(dot(&k10[2 * i], state, 2));
    }
    v0[0] = v1[0];
    v0[1] = v1[1];
    v0[2] = v3[0];
    v0[3] = v8[0];
    for (i = 0; i < 1; ++i) {
        answer[i] = larger(larger(within(v0, k11, 4), within(v0, k12, 4)), within(v0, k13, 4));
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
