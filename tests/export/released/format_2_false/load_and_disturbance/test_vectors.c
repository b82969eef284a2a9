/* Written by ddneural. Certified, scope robust; certificate.json says for which states.
 *
 * Checks controller.c, as built for your target, against the float64 networks:
 *     cc test_vectors.c controller.c -lm && ./a.out
 * Define DDNEURAL_NO_MAIN to call ddneural_self_test from your own firmware.
 */
#include "controller.h"

#include <math.h>

/* Returns 0 if all vectors pass, else the number of the first that fails, counted from 1. */
int ddneural_self_test(void);

static const struct {
    float state[DDNEURAL_STATES];
    float low[DDNEURAL_INPUTS];
    float high[DDNEURAL_INPUTS];
    int inside; /* -1: either answer is right */
    int status;
} vectors[54] = {
    { { 0.0f }, { -6.55795884e-05f }, { 6.55795884e-05f }, 1, DDNEURAL_OK },
    { { 0.0206653103f }, { -0.205010653f }, { -0.204879507f }, 1, DDNEURAL_OK },
    { { 0.154772639f }, { -1.52025068f }, { -1.52011967f }, 1, DDNEURAL_OK },
    { { -0.142971158f }, { 1.40674472f }, { 1.40687585f }, 1, DDNEURAL_OK },
    { { -0.867899716f }, { 6.68725586f }, { 6.68738651f }, 1, DDNEURAL_OK },
    { { 0.0669718459f }, { -0.663116217f }, { -0.662985086f }, 1, DDNEURAL_OK },
    { { -0.564691246f }, { 4.97714663f }, { 4.97727728f }, 1, DDNEURAL_OK },
    { { 0.0170279145f }, { -0.168947563f }, { -0.168816417f }, 1, DDNEURAL_OK },
    { { -0.118012361f }, { 1.16415846f }, { 1.16428959f }, 1, DDNEURAL_OK },
    { { -0.0421254821f }, { 0.417515218f }, { 0.417646348f }, 1, DDNEURAL_OK },
    { { 0.300175339f }, { -2.8722775f }, { -2.87214661f }, 1, DDNEURAL_OK },
    { { 2.42419052f }, { -8.91131878f }, { -8.91118813f }, -1, DDNEURAL_OK },
    { { 0.0278399233f }, { -0.276122123f }, { -0.275990993f }, 1, DDNEURAL_OK },
    { { -0.0130897295f }, { 0.129769281f }, { 0.129900426f }, 1, DDNEURAL_OK },
    { { 0.153482527f }, { -1.50782156f }, { -1.50769055f }, 1, DDNEURAL_OK },
    { { 0.213064194f }, { -2.07487178f }, { -2.07474089f }, 1, DDNEURAL_OK },
    { { -0.898177147f }, { 6.81858587f }, { 6.81871653f }, 1, DDNEURAL_OK },
    { { 2.43389273f }, { -8.91315651f }, { -8.91302586f }, -1, DDNEURAL_OK },
    { { 2.86774564f }, { -8.96595287f }, { -8.96582222f }, -1, DDNEURAL_OK },
    { { 0.0186130349f }, { -0.184664071f }, { -0.184532925f }, 1, DDNEURAL_OK },
    { { 0.24129957f }, { -2.33790183f }, { -2.33777094f }, 1, DDNEURAL_OK },
    { { -0.34173438f }, { 3.23918366f }, { 3.23931456f }, 1, DDNEURAL_OK },
    { { 0.827394307f }, { -6.49236774f }, { -6.49223661f }, 1, DDNEURAL_OK },
    { { 2.36909938f }, { -8.90012074f }, { -8.89999104f }, -1, DDNEURAL_OK },
    { { 1.09286451f }, { -7.50790548f }, { -7.50777483f }, 1, DDNEURAL_OK },
    { { -0.00167143706f }, { 0.0165140033f }, { 0.0166451596f }, 1, DDNEURAL_OK },
    { { -0.239579275f }, { 2.32331514f }, { 2.32344604f }, 1, DDNEURAL_OK },
    { { -0.118490696f }, { 1.16882491f }, { 1.16895604f }, 1, DDNEURAL_OK },
    { { 0.399193108f }, { -3.72052169f }, { -3.7203908f }, 1, DDNEURAL_OK },
    { { 2.45328569f }, { -8.91671658f }, { -8.91658688f }, -1, DDNEURAL_OK },
    { { 2.77164173f }, { -8.95810795f }, { -8.95797729f }, -1, DDNEURAL_OK },
    { { -0.00137941341f }, { 0.0136173153f }, { 0.0137484735f }, 1, DDNEURAL_OK },
    { { 0.219185963f }, { -2.13223934f }, { -2.13210845f }, 1, DDNEURAL_OK },
    { { -0.431113839f }, { 3.98272276f }, { 3.98285365f }, 1, DDNEURAL_OK },
    { { 1.09810019f }, { -7.52354145f }, { -7.5234108f }, 1, DDNEURAL_OK },
    { { 0.289273858f }, { -2.77488112f }, { -2.77475023f }, 1, DDNEURAL_OK },
    { { -2.88659239f }, { 8.96866512f }, { 8.96879578f }, -1, DDNEURAL_OK },
    { { 0.0131822815f }, { -0.130813614f }, { -0.130682468f }, 1, DDNEURAL_OK },
    { { -0.0607058741f }, { 0.601248443f }, { 0.601379514f }, 1, DDNEURAL_OK },
    { { 0.584720969f }, { -5.10737085f }, { -5.1072402f }, 1, DDNEURAL_OK },
    { { 0.605351508f }, { -5.24401045f }, { -5.2438798f }, 1, DDNEURAL_OK },
    { { -2.96321154f }, { 8.97348022f }, { 8.97360992f }, -1, DDNEURAL_OK },
    { { -0.0381474718f }, { 0.378128946f }, { 0.378260076f }, 1, DDNEURAL_OK },
    { { 0.0220561661f }, { -0.218798563f }, { -0.218667418f }, 1, DDNEURAL_OK },
    { { -0.153653473f }, { 1.50996006f }, { 1.51009119f }, 1, DDNEURAL_OK },
    { { -0.314632148f }, { 3.00253558f }, { 3.00266671f }, 1, DDNEURAL_OK },
    { { 1.33369648f }, { -8.08874607f }, { -8.08861542f }, 1, DDNEURAL_OK },
    { { -1.83506143f }, { 8.69057941f }, { 8.69071007f }, -1, DDNEURAL_OK },
    { { 0.401013792f }, { -3.73546219f }, { -3.7353313f }, 1, DDNEURAL_OK },
    { { -3000.0f }, { -9.0f }, { 9.0f }, 0, DDNEURAL_OK },
    { { 3.40282347e+38f }, { -9.0f }, { 9.0f }, 0, DDNEURAL_OK },
    { { NAN }, { 0.0f }, { 0.0f }, 0, DDNEURAL_NOT_FINITE },
    { { INFINITY }, { 0.0f }, { 0.0f }, 0, DDNEURAL_NOT_FINITE },
    { { -INFINITY }, { 0.0f }, { 0.0f }, 0, DDNEURAL_NOT_FINITE },
};

int ddneural_self_test(void)
{
    int k, i;

    for (k = 0; k < 54; ++k) {
        float input[DDNEURAL_INPUTS];
        int good = ddneural_control(vectors[k].state, input) == vectors[k].status;

        good = good && (vectors[k].inside < 0 || ddneural_inside(vectors[k].state) == vectors[k].inside);
        for (i = 0; i < DDNEURAL_INPUTS; ++i) {
            good = good && input[i] >= vectors[k].low[i] && input[i] <= vectors[k].high[i];
        }
        if (!good) {
            return k + 1;
        }
    }
    return 0;
}

#ifndef DDNEURAL_NO_MAIN
#include <stdio.h>

int main(void)
{
    const int failed = ddneural_self_test();

    if (failed) {
        printf("test vector %d FAILED\n", failed);
    } else {
        printf("all 54 test vectors pass\n");
    }
    return failed != 0;
}
#endif
