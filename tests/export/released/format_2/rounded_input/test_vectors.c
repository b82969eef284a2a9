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
    { { 0.5f, 0.0f }, { 1.43821061f }, { 1.43834949f }, 1, DDNEURAL_OK },
    { { 0.506888449f, 0.0206363518f }, { 1.38496137f }, { 1.38510025f }, 1, DDNEURAL_OK },
    { { 0.484114319f, -0.192866594f }, { 1.86187994f }, { 1.86201882f }, 1, DDNEURAL_OK },
    { { 0.506764829f, -0.228158072f }, { 1.90767968f }, { 1.90781856f }, 1, DDNEURAL_OK },
    { { 0.84055829f, -0.94409889f }, { 2.79229307f }, { 2.79243183f }, 1, DDNEURAL_OK },
    { { 0.453661978f, 0.660385728f }, { -0.182850361f }, { -0.182711378f }, 1, DDNEURAL_OK },
    { { 1.30806351f, 0.0371198989f }, { -2.30456662f }, { -2.30442786f }, -1, DDNEURAL_OK },
    { { 0.495636761f, 0.0204643365f }, { 1.3978622f }, { 1.39800107f }, 1, DDNEURAL_OK },
    { { 0.523673773f, -0.19959493f }, { 1.83268702f }, { 1.8328259f }, 1, DDNEURAL_OK },
    { { 0.745847762f, 1.15868509f }, { -2.90321684f }, { -2.90307808f }, -1, DDNEURAL_OK },
    { { 0.87226069f, 1.93039656f }, { -3.8932364f }, { -3.89309764f }, -1, DDNEURAL_OK },
    { { 0.124092184f, 1.82026744f }, { -2.43600821f }, { -2.43586946f }, -1, DDNEURAL_OK },
    { { 1.28969979f, 1.45715272f }, { -3.93848181f }, { -3.93834305f }, -1, DDNEURAL_OK },
    { { 0.499442846f, -0.0319439024f }, { 1.5084604f }, { 1.50859928f }, 1, DDNEURAL_OK },
    { { 0.486834377f, 0.0887095779f }, { 1.25434387f }, { 1.25448275f }, 1, DDNEURAL_OK },
    { { 0.747806609f, 1.11985528f }, { -2.82079268f }, { -2.82065392f }, -1, DDNEURAL_OK },
    { { 0.472411722f, 1.75348771f }, { -3.2198f }, { -3.21966124f }, -1, DDNEURAL_OK },
    { { 0.0257747751f, 2.41582036f }, { -3.24825644f }, { -3.24811769f }, -1, DDNEURAL_OK },
    { { 0.596424639f, -3.84878969f }, { 3.99870062f }, { 3.99883938f }, 0, DDNEURAL_OK },
    { { 0.504394114f, -0.00809411705f }, { 1.45116174f }, { 1.45130062f }, 1, DDNEURAL_OK },
    { { 0.564969003f, 0.134522557f }, { 1.0397135f }, { 1.03985238f }, 1, DDNEURAL_OK },
    { { 0.200685695f, -0.0154131204f }, { 1.98709965f }, { 1.98723853f }, 1, DDNEURAL_OK },
    { { 0.941123307f, -1.22922778f }, { 3.06468773f }, { 3.06482649f }, -1, DDNEURAL_OK },
    { { 0.153904632f, 2.9341321f }, { -3.82833767f }, { -3.82819891f }, -1, DDNEURAL_OK },
    { { -0.111687161f, 0.534685075f }, { 1.46844888f }, { 1.46858776f }, 1, DDNEURAL_OK },
    { { 0.494772315f, 0.0374032184f }, { 1.36114836f }, { 1.36128724f }, 1, DDNEURAL_OK },
    { { 0.560635865f, -0.0416243412f }, { 1.46144152f }, { 1.4615804f }, 1, DDNEURAL_OK },
    { { 0.248267487f, -0.431868941f }, { 2.8082602f }, { 2.80839896f }, 1, DDNEURAL_OK },
    { { 0.509528756f, 2.07760239f }, { -3.66835213f }, { -3.66821337f }, -1, DDNEURAL_OK },
    { { -0.274065465f, 0.406036586f }, { 2.60002732f }, { 2.60016608f }, -1, DDNEURAL_OK },
    { { 0.908991575f, 0.375732005f }, { -1.20543694f }, { -1.20529807f }, 1, DDNEURAL_OK },
    { { 0.506289363f, 0.00322268857f }, { 1.4242022f }, { 1.4243412f }, 1, DDNEURAL_OK },
    { { 0.592767715f, 0.0825484991f }, { 1.12389231f }, { 1.12403119f }, 1, DDNEURAL_OK },
    { { 0.552570224f, -0.13202633f }, { 1.66478539f }, { 1.66492426f }, 1, DDNEURAL_OK },
    { { 0.61554426f, -0.552474499f }, { 2.39078116f }, { 2.39091992f }, 1, DDNEURAL_OK },
    { { 0.649789035f, -1.66059029f }, { 3.65918922f }, { 3.65932798f }, -1, DDNEURAL_OK },
    { { -0.115005173f, -2.48110223f }, { 3.99790835f }, { 3.99804711f }, 0, DDNEURAL_OK },
    { { 0.50225544f, 0.0125327511f }, { 1.40810037f }, { 1.40823925f }, 1, DDNEURAL_OK },
    { { 0.495306194f, -0.328140497f }, { 2.11657429f }, { 2.11671305f }, 1, DDNEURAL_OK },
    { { 0.654562354f, 0.904248893f }, { -1.77831972f }, { -1.77818084f }, -1, DDNEURAL_OK },
    { { 1.00805724f, 1.64380908f }, { -3.87541366f }, { -3.8752749f }, -1, DDNEURAL_OK },
    { { 1.28838277f, 3.35081291f }, { -3.99956608f }, { -3.99942732f }, 0, DDNEURAL_OK },
    { { 0.580387831f, -0.860935271f }, { 2.90728211f }, { 2.90742087f }, 1, DDNEURAL_OK },
    { { 0.504105687f, -0.0179492701f }, { 1.47301972f }, { 1.4731586f }, 1, DDNEURAL_OK },
    { { 0.562325716f, 0.279588759f }, { 0.66131717f }, { 0.661456108f }, 1, DDNEURAL_OK },
    { { 0.737023354f, 0.215522841f }, { 0.328766018f }, { 0.328904986f }, 1, DDNEURAL_OK },
    { { 1.03971779f, 0.382536054f }, { -2.00821114f }, { -2.00807238f }, -1, DDNEURAL_OK },
    { { 0.402114958f, 1.26914334f }, { -1.85937059f }, { -1.85923159f }, -1, DDNEURAL_OK },
    { { 1.48259056f, 3.30217433f }, { -3.99979734f }, { -3.99965858f }, 0, DDNEURAL_OK },
    { { -999.5f, -4000.0f }, { -4.0f }, { 4.0f }, 0, DDNEURAL_OK },
    { { 3.40282347e+38f, -3.40282347e+38f }, { -4.0f }, { 4.0f }, 0, DDNEURAL_OK },
    { { NAN, 0.0f }, { 1.43827999f }, { 1.43827999f }, 0, DDNEURAL_NOT_FINITE },
    { { 0.5f, INFINITY }, { 1.43827999f }, { 1.43827999f }, 0, DDNEURAL_NOT_FINITE },
    { { -INFINITY, 0.0f }, { 1.43827999f }, { 1.43827999f }, 0, DDNEURAL_NOT_FINITE },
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
