/* Written by ddneural. Certified, scope deployed; certificate.json says for which states.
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
    { { 0.0f, 0.0f }, { 16.6739941f }, { 16.6740055f }, 1, DDNEURAL_OK },
    { { 0.0137768742f, 0.0103181759f }, { 16.6223736f }, { 16.6223869f }, 1, DDNEURAL_OK },
    { { -0.0317713693f, -0.0964332968f }, { 17.0109501f }, { 17.0109634f }, 1, DDNEURAL_OK },
    { { 0.0135296658f, -0.114079036f }, { 16.9959373f }, { 16.9959488f }, 1, DDNEURAL_OK },
    { { 0.681116641f, -0.472049445f }, { 17.0684681f }, { 17.0684795f }, 1, DDNEURAL_OK },
    { { -0.0926760584f, 0.330192864f }, { 15.8224287f }, { 15.8224421f }, 1, DDNEURAL_OK },
    { { 1.61612701f, 0.0185599495f }, { 14.1941233f }, { 14.1941357f }, -1, DDNEURAL_OK },
    { { -0.008726486f, 0.0102321682f }, { 16.6563873f }, { 16.6563988f }, 1, DDNEURAL_OK },
    { { 0.0473475978f, -0.0997974649f }, { 16.9023647f }, { 16.9023762f }, 1, DDNEURAL_OK },
    { { 0.491695493f, 0.579342544f }, { 14.1984224f }, { 14.1984358f }, 1, DDNEURAL_OK },
    { { 0.744521379f, 0.965198278f }, { 12.6616163f }, { 12.6616297f }, -1, DDNEURAL_OK },
    { { -0.751815617f, 0.910133719f }, { 15.0713158f }, { 15.0713291f }, -1, DDNEURAL_OK },
    { { 1.57939959f, 0.728576362f }, { 12.1191654f }, { 12.1191778f }, -1, DDNEURAL_OK },
    { { -0.00111429137f, -0.0159719512f }, { 16.7235813f }, { 16.7235928f }, 1, DDNEURAL_OK },
    { { -0.0263312664f, 0.044354789f }, { 16.5804272f }, { 16.5804386f }, 1, DDNEURAL_OK },
    { { 0.495613277f, 0.559927642f }, { 14.2507906f }, { 14.2508039f }, 1, DDNEURAL_OK },
    { { -0.0551765375f, 0.876743853f }, { 14.1265268f }, { 14.1265392f }, 1, DDNEURAL_OK },
    { { -0.948450446f, 1.20791018f }, { 14.4729385f }, { 14.4729519f }, -1, DDNEURAL_OK },
    { { 0.192849249f, -1.92439485f }, { 22.1579056f }, { 22.157917f }, -1, DDNEURAL_OK },
    { { 0.00878818706f, -0.00404705852f }, { 16.6729527f }, { 16.6729641f }, 1, DDNEURAL_OK },
    { { 0.129937991f, 0.0672612786f }, { 16.2773037f }, { 16.2773151f }, 1, DDNEURAL_OK },
    { { -0.59862864f, -0.00770656019f }, { 17.5950565f }, { 17.595068f }, 1, DDNEURAL_OK },
    { { 0.882246673f, -0.614613891f }, { 17.1944656f }, { 17.1944771f }, 1, DDNEURAL_OK },
    { { -0.692190707f, 1.46706605f }, { 13.3110819f }, { 13.3110943f }, -1, DDNEURAL_OK },
    { { -1.22337437f, 0.267342538f }, { 17.7070274f }, { 17.7070408f }, -1, DDNEURAL_OK },
    { { -0.0104553625f, 0.0187016092f }, { 16.6335716f }, { 16.633585f }, 1, DDNEURAL_OK },
    { { 0.121271789f, -0.0208121706f }, { 16.5545235f }, { 16.5545349f }, 1, DDNEURAL_OK },
    { { -0.503464997f, -0.21593447f }, { 18.0769958f }, { 18.0770073f }, 1, DDNEURAL_OK },
    { { 0.0190575421f, 1.03880119f }, { 13.5290041f }, { 13.5290165f }, -1, DDNEURAL_OK },
    { { -1.54813099f, 0.203018293f }, { 18.3871365f }, { 18.3871479f }, -1, DDNEURAL_OK },
    { { 0.81798321f, 0.187866002f }, { 14.8834209f }, { 14.8834333f }, 1, DDNEURAL_OK },
    { { 0.0125786746f, 0.00161134428f }, { 16.6502914f }, { 16.6503048f }, 1, DDNEURAL_OK },
    { { 0.185535416f, 0.0412742496f }, { 16.2718678f }, { 16.2718792f }, 1, DDNEURAL_OK },
    { { 0.105140477f, -0.0660131648f }, { 16.714323f }, { 16.7143345f }, 1, DDNEURAL_OK },
    { { 0.231088474f, -0.276237249f }, { 17.1560726f }, { 17.1560841f }, 1, DDNEURAL_OK },
    { { 0.299578011f, -0.830295146f }, { 18.7155132f }, { 18.7155247f }, 1, DDNEURAL_OK },
    { { -1.23001039f, -1.24055111f }, { 22.2406635f }, { 22.240675f }, 0, DDNEURAL_OK },
    { { 0.00451092701f, 0.00626637554f }, { 16.648428f }, { 16.6484413f }, 1, DDNEURAL_OK },
    { { -0.00938760303f, -0.164070249f }, { 17.1802864f }, { 17.1802979f }, 1, DDNEURAL_OK },
    { { 0.309124708f, 0.452124447f }, { 14.8539333f }, { 14.8539457f }, 1, DDNEURAL_OK },
    { { 1.01611447f, 0.82190454f }, { 12.6841087f }, { 12.6841211f }, -1, DDNEURAL_OK },
    { { 1.57676554f, 1.67540646f }, { 9.28262615f }, { 9.28263855f }, 0, DDNEURAL_OK },
    { { 0.160775706f, -0.430467635f }, { 17.7242336f }, { 17.7242451f }, 1, DDNEURAL_OK },
    { { 0.0082113361f, -0.00897463504f }, { 16.6886005f }, { 16.688612f }, 1, DDNEURAL_OK },
    { { 0.124651484f, 0.139794379f }, { 16.0676346f }, { 16.067646f }, 1, DDNEURAL_OK },
    { { 0.474046767f, 0.10776142f }, { 15.6396389f }, { 15.6396523f }, 1, DDNEURAL_OK },
    { { 1.07943571f, 0.191268027f }, { 14.4810362f }, { 14.4810486f }, -1, DDNEURAL_OK },
    { { -0.1957701f, 0.634571671f }, { 15.0639334f }, { 15.0639467f }, 1, DDNEURAL_OK },
    { { 1.96518099f, 1.65108716f }, { 8.77296066f }, { 8.77297306f }, 0, DDNEURAL_OK },
    { { -2000.0f, -2000.0f }, { 0.0f }, { 120.0f }, 0, DDNEURAL_OK },
    { { 3.40282347e+38f, -3.40282347e+38f }, { 0.0f }, { 120.0f }, 0, DDNEURAL_OK },
    { { NAN, 0.0f }, { 16.6739998f }, { 16.6739998f }, 0, DDNEURAL_NOT_FINITE },
    { { 0.0f, INFINITY }, { 16.6739998f }, { 16.6739998f }, 0, DDNEURAL_NOT_FINITE },
    { { -INFINITY, 0.0f }, { 16.6739998f }, { 16.6739998f }, 0, DDNEURAL_NOT_FINITE },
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
