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
    { { 0.0f }, { -9.87576277e-06f }, { 9.87576277e-06f }, 1, DDNEURAL_OK },
    { { 0.109152526f }, { -0.00263291388f }, { -0.00261316262f }, 1, DDNEURAL_OK },
    { { 0.975658894f }, { -0.328783989f }, { -0.32876429f }, -1, DDNEURAL_OK },
    { { 1.57069778f }, { -0.558521688f }, { -0.558502018f }, -1, DDNEURAL_OK },
    { { 1.84169066f }, { -0.642543018f }, { -0.642523348f }, -1, DDNEURAL_OK },
    { { 6.38657045f }, { -0.994792044f }, { -0.994772375f }, -1, DDNEURAL_OK },
    { { 4.9758563f }, { -0.979584694f }, { -0.979564965f }, -1, DDNEURAL_OK },
    { { 0.101029009f }, { -0.00210668496f }, { -0.0020869337f }, 1, DDNEURAL_OK },
    { { 0.366439044f }, { -0.061945729f }, { -0.0619259812f }, -1, DDNEURAL_OK },
    { { 1.79591978f }, { -0.629283905f }, { -0.629264235f }, -1, DDNEURAL_OK },
    { { 4.45039177f }, { -0.966186583f }, { -0.966166914f }, -1, DDNEURAL_OK },
    { { 11.6510258f }, { -0.999978602f }, { -0.999958932f }, -1, DDNEURAL_OK },
    { { 6.29917574f }, { -0.994330347f }, { -0.994310677f }, -1, DDNEURAL_OK },
    { { 0.0337662697f }, { -8.11924983e-05f }, { -6.14409801e-05f }, 1, DDNEURAL_OK },
    { { 0.972777605f }, { -0.327537507f }, { -0.327517778f }, -1, DDNEURAL_OK },
    { { 2.3658433f }, { -0.768824995f }, { -0.768805265f }, -1, DDNEURAL_OK },
    { { 1.77407098f }, { -0.622821987f }, { -0.622802317f }, -1, DDNEURAL_OK },
    { { 11.6726942f }, { -0.999979258f }, { -0.999959588f }, -1, DDNEURAL_OK },
    { { 12.6416321f }, { -0.999997914f }, { -0.999978244f }, -1, DDNEURAL_OK },
    { { 0.104569107f }, { -0.00232696836f }, { -0.0023072171f }, 1, DDNEURAL_OK },
    { { 1.1689024f }, { -0.409738302f }, { -0.409718573f }, -1, DDNEURAL_OK },
    { { 1.12679327f }, { -0.392569065f }, { -0.392549336f }, -1, DDNEURAL_OK },
    { { 5.62784719f }, { -0.98912555f }, { -0.98910588f }, -1, DDNEURAL_OK },
    { { 11.5279884f }, { -0.999974668f }, { -0.999954939f }, -1, DDNEURAL_OK },
    { { 8.67773056f }, { -0.999446809f }, { -0.99942714f }, -1, DDNEURAL_OK },
    { { 0.0592671223f }, { -0.000440236268f }, { -0.000420484779f }, 1, DDNEURAL_OK },
    { { 0.0949396193f }, { -0.00175946741f }, { -0.00173971604f }, 1, DDNEURAL_OK },
    { { 1.62537074f }, { -0.576546729f }, { -0.576526999f }, -1, DDNEURAL_OK },
    { { 4.6715312f }, { -0.972643793f }, { -0.972624123f }, -1, DDNEURAL_OK },
    { { 11.7160044f }, { -0.999980509f }, { -0.99996084f }, -1, DDNEURAL_OK },
    { { 12.427f }, { -0.999995172f }, { -0.999975502f }, -1, DDNEURAL_OK },
    { { 0.0599193089f }, { -0.000454795954f }, { -0.000435044436f }, 1, DDNEURAL_OK },
    { { 1.1195153f }, { -0.389573723f }, { -0.389554024f }, -1, DDNEURAL_OK },
    { { 0.927179098f }, { -0.307673872f }, { -0.307654172f }, -1, DDNEURAL_OK },
    { { 6.23242378f }, { -0.993950486f }, { -0.993930757f }, -1, DDNEURAL_OK },
    { { 6.8830452f }, { -0.996787488f }, { -0.996767819f }, -1, DDNEURAL_OK },
    { { -0.209722802f }, { 0.0136688212f }, { 0.0136885718f }, 0, DDNEURAL_OK },
    { { 0.0924404263f }, { -0.00162824721f }, { -0.00160849583f }, 1, DDNEURAL_OK },
    { { 0.494423538f }, { -0.113653317f }, { -0.113633573f }, -1, DDNEURAL_OK },
    { { 3.19587684f }, { -0.889848888f }, { -0.889829218f }, -1, DDNEURAL_OK },
    { { 5.13195181f }, { -0.982436955f }, { -0.982417285f }, -1, DDNEURAL_OK },
    { { -0.380839348f }, { 0.0591406003f }, { 0.059160348f }, 0, DDNEURAL_OK },
    { { 6.15180397f }, { -0.993457735f }, { -0.993438005f }, -1, DDNEURAL_OK },
    { { 0.11225877f }, { -0.00285385689f }, { -0.0028341054f }, 1, DDNEURAL_OK },
    { { 0.286840588f }, { -0.0353570767f }, { -0.0353373289f }, -1, DDNEURAL_OK },
    { { 1.18732154f }, { -0.417160392f }, { -0.417140692f }, -1, DDNEURAL_OK },
    { { 6.75858879f }, { -0.996373534f }, { -0.996353865f }, -1, DDNEURAL_OK },
    { { 2.13869596f }, { -0.719669819f }, { -0.71965009f }, -1, DDNEURAL_OK },
    { { 7.13259745f }, { -0.997481167f }, { -0.997461498f }, -1, DDNEURAL_OK },
    { { -400.0f }, { -1.0f }, { 1.0f }, 0, DDNEURAL_OK },
    { { 3.40282347e+38f }, { -1.0f }, { 1.0f }, 0, DDNEURAL_OK },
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
