/* Written by ddneural. Certified, scope nominal; certificate.json says for which states.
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
    { { 0.0f, 0.0f }, { -1.08732838e-05f }, { 1.08732838e-05f }, 1, DDNEURAL_OK },
    { { 0.0551074967f, 0.0412727036f }, { -0.0100241005f }, { -0.0100023551f }, 1, DDNEURAL_OK },
    { { -0.127085477f, -0.385733187f }, { 0.0558418818f }, { 0.0558636263f }, 1, DDNEURAL_OK },
    { { 0.0541186631f, -0.456316143f }, { 0.0414638631f }, { 0.0414856039f }, 1, DDNEURAL_OK },
    { { 2.72446656f, -1.88819778f }, { -0.12024904f }, { -0.1202273f }, 1, DDNEURAL_OK },
    { { -0.370704234f, 1.32077146f }, { -0.0906097516f }, { -0.0905880108f }, 1, DDNEURAL_OK },
    { { 6.46450806f, 0.0742397979f }, { -0.941818297f }, { -0.941796601f }, -1, DDNEURAL_OK },
    { { -0.034905944f, 0.040928673f }, { -0.000268326025f }, { -0.000246579468f }, 1, DDNEURAL_OK },
    { { 0.189390391f, -0.39918986f }, { 0.0195345357f }, { 0.0195562802f }, 1, DDNEURAL_OK },
    { { 1.96678197f, 2.31737018f }, { -0.698070526f }, { -0.69804883f }, 1, DDNEURAL_OK },
    { { 2.97808552f, 3.86079311f }, { -0.935769618f }, { -0.935747921f }, -1, DDNEURAL_OK },
    { { -3.00726247f, 3.64053488f }, { -0.0240677651f }, { -0.0240460206f }, 1, DDNEURAL_OK },
    { { 6.31759834f, 2.91430545f }, { -0.989564896f }, { -0.989543259f }, -1, DDNEURAL_OK },
    { { -0.00445716549f, -0.0638878047f }, { 0.00684297131f }, { 0.0068647177f }, 1, DDNEURAL_OK },
    { { -0.105325066f, 0.177419156f }, { -0.00606150739f }, { -0.00603976147f }, 1, DDNEURAL_OK },
    { { 1.98245311f, 2.23971057f }, { -0.689183056f }, { -0.68916136f }, 1, DDNEURAL_OK },
    { { -0.22070615f, 3.50697541f }, { -0.470884413f }, { -0.470862687f }, 1, DDNEURAL_OK },
    { { -3.79380178f, 4.83164072f }, { -0.0568452701f }, { -0.0568235293f }, -1, DDNEURAL_OK },
    { { 0.771396995f, -7.69757938f }, { 0.949475706f }, { 0.949497342f }, -1, DDNEURAL_OK },
    { { 0.0351527482f, -0.0161882341f }, { -0.00222418248f }, { -0.0022024361f }, 1, DDNEURAL_OK },
    { { 0.519751966f, 0.269045115f }, { -0.0855190158f }, { -0.085497275f }, 1, DDNEURAL_OK },
    { { -2.39451456f, -0.0308262408f }, { 0.429412723f }, { 0.429434419f }, 1, DDNEURAL_OK },
    { { 3.52898669f, -2.45845556f }, { -0.166633785f }, { -0.166612044f }, 1, DDNEURAL_OK },
    { { -2.76876283f, 5.8682642f }, { -0.379449129f }, { -0.379427433f }, -1, DDNEURAL_OK },
    { { -4.89349747f, 1.06937015f }, { 0.737337828f }, { 0.737359524f }, -1, DDNEURAL_OK },
    { { -0.04182145f, 0.0748064369f }, { -0.00285930419f }, { -0.00283755781f }, 1, DDNEURAL_OK },
    { { 0.485087156f, -0.0832486823f }, { -0.0443920381f }, { -0.0443702973f }, 1, DDNEURAL_OK },
    { { -2.01385999f, -0.863737881f }, { 0.514028311f }, { 0.514050007f }, 1, DDNEURAL_OK },
    { { 0.0762301683f, 4.15520477f }, { -0.650069952f }, { -0.650048256f }, 1, DDNEURAL_OK },
    { { -6.19252396f, 0.812073171f }, { 0.903073072f }, { 0.903094769f }, -1, DDNEURAL_OK },
    { { 3.27193284f, 0.751464009f }, { -0.689254999f }, { -0.689233303f }, 1, DDNEURAL_OK },
    { { 0.0503146984f, 0.00644537713f }, { -0.00609327434f }, { -0.00607152842f }, 1, DDNEURAL_OK },
    { { 0.742141664f, 0.165096998f }, { -0.102191322f }, { -0.102169581f }, 1, DDNEURAL_OK },
    { { 0.42056191f, -0.264052659f }, { -0.0193728935f }, { -0.019351149f }, 1, DDNEURAL_OK },
    { { 0.924353898f, -1.104949f }, { 0.0109138777f }, { 0.0109356241f }, 1, DDNEURAL_OK },
    { { 1.19831204f, -3.32118058f }, { 0.30234623f }, { 0.302367955f }, 1, DDNEURAL_OK },
    { { -4.92004156f, -4.96220446f }, { 0.995215833f }, { 0.995237529f }, -1, DDNEURAL_OK },
    { { 0.0180437081f, 0.0250655022f }, { -0.00443922589f }, { -0.0044174795f }, 1, DDNEURAL_OK },
    { { -0.0375504121f, -0.656280994f }, { 0.0769444704f }, { 0.0769662112f }, 1, DDNEURAL_OK },
    { { 1.23649883f, 1.80849779f }, { -0.464756131f }, { -0.464734405f }, 1, DDNEURAL_OK },
    { { 4.06445789f, 3.28761816f }, { -0.95732975f }, { -0.957308114f }, -1, DDNEURAL_OK },
    { { 6.30706215f, 6.70162582f }, { -0.999267399f }, { -0.999245703f }, -1, DDNEURAL_OK },
    { { 0.643102825f, -1.72187054f }, { 0.123305567f }, { 0.123327307f }, 1, DDNEURAL_OK },
    { { 0.0328453444f, -0.0358985402f }, { -2.34494e-05f }, { -1.70283397e-06f }, 1, DDNEURAL_OK },
    { { 0.498605937f, 0.559177518f }, { -0.11647854f }, { -0.116456799f }, 1, DDNEURAL_OK },
    { { 1.89618707f, 0.431045681f }, { -0.348764926f }, { -0.34874323f }, 1, DDNEURAL_OK },
    { { 4.31774282f, 0.765072107f }, { -0.835065484f }, { -0.835043788f }, -1, DDNEURAL_OK },
    { { -0.783080399f, 2.53828669f }, { -0.185532466f }, { -0.18551074f }, 1, DDNEURAL_OK },
    { { 7.86072397f, 6.60434866f }, { -0.999768078f }, { -0.999746382f }, 0, DDNEURAL_OK },
    { { -8000.0f, -8000.0f }, { -1.0f }, { 1.0f }, 0, DDNEURAL_OK },
    { { 3.40282347e+38f, -3.40282347e+38f }, { -1.0f }, { 1.0f }, 0, DDNEURAL_OK },
    { { NAN, 0.0f }, { 0.0f }, { 0.0f }, 0, DDNEURAL_NOT_FINITE },
    { { 0.0f, INFINITY }, { 0.0f }, { 0.0f }, 0, DDNEURAL_NOT_FINITE },
    { { -INFINITY, 0.0f }, { 0.0f }, { 0.0f }, 0, DDNEURAL_NOT_FINITE },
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
