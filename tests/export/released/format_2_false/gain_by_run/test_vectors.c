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
    { { 0.0f }, { 8.99024773f }, { 8.99032021f }, 1, DDNEURAL_OK },
    { { 0.0206653103f }, { 8.85576439f }, { 8.85583687f }, 1, DDNEURAL_OK },
    { { 0.154772639f }, { 7.98726034f }, { 7.9873333f }, 1, DDNEURAL_OK },
    { { -0.142971158f }, { 9.91755199f }, { 9.91762447f }, 1, DDNEURAL_OK },
    { { -0.867899716f }, { 14.0011377f }, { 14.0012102f }, 1, DDNEURAL_OK },
    { { 0.0669718459f }, { 8.55474186f }, { 8.55481434f }, 1, DDNEURAL_OK },
    { { -0.564691246f }, { 12.4754629f }, { 12.4755354f }, 1, DDNEURAL_OK },
    { { 0.0170279145f }, { 8.87943268f }, { 8.87950516f }, 1, DDNEURAL_OK },
    { { -0.118012361f }, { 9.75652027f }, { 9.75659275f }, 1, DDNEURAL_OK },
    { { -0.0421254821f }, { 9.26433659f }, { 9.26440907f }, 1, DDNEURAL_OK },
    { { 0.300175339f }, { 7.06721878f }, { 7.06729174f }, 1, DDNEURAL_OK },
    { { 2.42419052f }, { 0.523539126f }, { 0.523612618f }, -1, DDNEURAL_OK },
    { { 0.0278399233f }, { 8.80908585f }, { 8.80915928f }, 1, DDNEURAL_OK },
    { { -0.0130897295f }, { 9.07543755f }, { 9.07551003f }, 1, DDNEURAL_OK },
    { { 0.153482527f }, { 7.99555111f }, { 7.99562407f }, 1, DDNEURAL_OK },
    { { 0.213064194f }, { 7.61468172f }, { 7.61475515f }, 1, DDNEURAL_OK },
    { { -0.898177147f }, { 14.1357002f }, { 14.1357727f }, 1, DDNEURAL_OK },
    { { 2.43389273f }, { 0.516453564f }, { 0.516527057f }, -1, DDNEURAL_OK },
    { { 2.86774564f }, { 0.279488474f }, { 0.279561996f }, -1, DDNEURAL_OK },
    { { 0.0186130349f }, { 8.86911774f }, { 8.86919022f }, 1, DDNEURAL_OK },
    { { 0.24129957f }, { 7.43586349f }, { 7.43593645f }, 1, DDNEURAL_OK },
    { { -0.34173438f }, { 11.1707659f }, { 11.1708384f }, 1, DDNEURAL_OK },
    { { 0.827394307f }, { 4.17051363f }, { 4.17058659f }, 1, DDNEURAL_OK },
    { { 2.36909938f }, { 0.565594614f }, { 0.565668106f }, -1, DDNEURAL_OK },
    { { 1.09286451f }, { 3.06750107f }, { 3.06757426f }, 1, DDNEURAL_OK },
    { { -0.00167143706f }, { 9.00112534f }, { 9.00119781f }, 1, DDNEURAL_OK },
    { { -0.239579275f }, { 10.5343866f }, { 10.5344591f }, 1, DDNEURAL_OK },
    { { -0.118490696f }, { 9.75961113f }, { 9.75968361f }, 1, DDNEURAL_OK },
    { { 0.399193108f }, { 6.46285295f }, { 6.46292639f }, 1, DDNEURAL_OK },
    { { 2.45328569f }, { 0.502568543f }, { 0.502642035f }, -1, DDNEURAL_OK },
    { { 2.77164173f }, { 0.32042551f }, { 0.320499063f }, -1, DDNEURAL_OK },
    { { -0.00137941341f }, { 8.99922466f }, { 8.99929714f }, 1, DDNEURAL_OK },
    { { 0.219185963f }, { 7.57581139f }, { 7.57588434f }, 1, DDNEURAL_OK },
    { { -0.431113839f }, { 11.709507f }, { 11.7095795f }, 1, DDNEURAL_OK },
    { { 1.09810019f }, { 3.04828143f }, { 3.04835463f }, 1, DDNEURAL_OK },
    { { 0.289273858f }, { 7.13500738f }, { 7.13508081f }, 1, DDNEURAL_OK },
    { { -2.88659239f }, { 17.7269878f }, { 17.7270584f }, -1, DDNEURAL_OK },
    { { 0.0131822815f }, { 8.90445709f }, { 8.90452957f }, 1, DDNEURAL_OK },
    { { -0.0607058741f }, { 9.38510418f }, { 9.38517666f }, 1, DDNEURAL_OK },
    { { 0.584720969f }, { 5.39805174f }, { 5.39812469f }, 1, DDNEURAL_OK },
    { { 0.605351508f }, { 5.28597307f }, { 5.28604603f }, 1, DDNEURAL_OK },
    { { -2.96321154f }, { 17.7552414f }, { 17.7553139f }, -1, DDNEURAL_OK },
    { { -0.0381474718f }, { 9.23846626f }, { 9.23853874f }, 1, DDNEURAL_OK },
    { { 0.0220561661f }, { 8.84671497f }, { 8.84678745f }, 1, DDNEURAL_OK },
    { { -0.153653473f }, { 9.98629856f }, { 9.98637104f }, 1, DDNEURAL_OK },
    { { -0.314632148f }, { 11.0038643f }, { 11.0039368f }, 1, DDNEURAL_OK },
    { { 1.33369648f }, { 2.27960777f }, { 2.27968121f }, 1, DDNEURAL_OK },
    { { -1.83506143f }, { 16.8145809f }, { 16.8146534f }, -1, DDNEURAL_OK },
    { { 0.401013792f }, { 6.4519496f }, { 6.45202303f }, 1, DDNEURAL_OK },
    { { -3000.0f }, { 0.0f }, { 18.0f }, 0, DDNEURAL_OK },
    { { 3.40282347e+38f }, { 0.0f }, { 18.0f }, 0, DDNEURAL_OK },
    { { NAN }, { 8.99028397f }, { 8.99028397f }, 0, DDNEURAL_NOT_FINITE },
    { { INFINITY }, { 8.99028397f }, { 8.99028397f }, 0, DDNEURAL_NOT_FINITE },
    { { -INFINITY }, { 8.99028397f }, { 8.99028397f }, 0, DDNEURAL_NOT_FINITE },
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
