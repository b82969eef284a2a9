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
} vectors[62] = {
    { { 3.14159012f, 0.0f }, { -1.44553642e-05f }, { 2.52781592e-05f }, 1, DDNEURAL_OK },
    { { 3.14821815f, 0.0206363518f }, { -0.0775025636f }, { -0.0774628371f }, 1, DDNEURAL_OK },
    { { 3.1273396f, -0.192866594f }, { 0.382750899f }, { 0.382790595f }, 1, DDNEURAL_OK },
    { { 3.15053964f, -0.228158072f }, { 0.274494231f }, { 0.274533957f }, 1, DDNEURAL_OK },
    { { 3.47016644f, -0.94409889f }, { -0.856299043f }, { -0.856259346f }, 1, DDNEURAL_OK },
    { { 3.1058948f, 0.660385728f }, { -0.700882494f }, { -0.700842798f }, 1, DDNEURAL_OK },
    { { 3.91757631f, 0.0371198989f }, { -1.98443961f }, { -1.98440003f }, -1, DDNEURAL_OK },
    { { 3.13752913f, 0.0204643365f }, { -0.00179462344f }, { -0.00175489008f }, 1, DDNEURAL_OK },
    { { 3.16492105f, -0.19959493f }, { 0.132036448f }, { 0.132076159f }, 1, DDNEURAL_OK },
    { { 3.37766838f, 1.15868509f }, { -1.87088287f }, { -1.87084317f }, 1, DDNEURAL_OK },
    { { 3.50028372f, 1.93039656f }, { -1.98252451f }, { -1.98248494f }, -1, DDNEURAL_OK },
    { { 2.79280353f, 1.82026744f }, { -0.24795568f }, { -0.247915968f }, 1, DDNEURAL_OK },
    { { 3.90013075f, 1.45715272f }, { -1.99792302f }, { -1.99788332f }, 0, DDNEURAL_OK },
    { { 3.14114475f, -0.0319439024f }, { 0.0506616458f }, { 0.0507013761f }, 1, DDNEURAL_OK },
    { { 3.12992358f, 0.0887095779f }, { -0.0496603884f }, { -0.0496206582f }, 1, DDNEURAL_OK },
    { { 3.37952924f, 1.11985528f }, { -1.86514008f }, { -1.8651005f }, 1, DDNEURAL_OK },
    { { 3.12042713f, 1.75348771f }, { -1.68784738f }, { -1.6878078f }, 1, DDNEURAL_OK },
    { { 2.69940186f, 2.41582036f }, { -0.469836235f }, { -0.469796509f }, 1, DDNEURAL_OK },
    { { 3.24151921f, -3.84878969f }, { 1.9731189f }, { 1.97315848f }, -1, DDNEURAL_OK },
    { { 3.14584851f, -0.00809411705f }, { -0.0180400442f }, { -0.018000314f }, 1, DDNEURAL_OK },
    { { 3.20415163f, 0.134522557f }, { -0.621080101f }, { -0.621040404f }, 1, DDNEURAL_OK },
    { { 2.85976434f, -0.0154131204f }, { 1.52821851f }, { 1.52825809f }, 1, DDNEURAL_OK },
    { { 3.56570315f, -1.22922778f }, { -1.04938245f }, { -1.04934287f }, 1, DDNEURAL_OK },
    { { 2.82112527f, 2.9341321f }, { -1.57069302f }, { -1.57065344f }, -1, DDNEURAL_OK },
    { { 2.56881309f, 0.534685075f }, { 1.85038507f }, { 1.85042465f }, 1, DDNEURAL_OK },
    { { 3.13670778f, 0.0374032184f }, { -0.0212068222f }, { -0.0211670902f }, 1, DDNEURAL_OK },
    { { 3.2000351f, -0.0416243412f }, { -0.347272724f }, { -0.347233027f }, 1, DDNEURAL_OK },
    { { 2.90496707f, -0.431868941f }, { 1.63917089f }, { 1.63921058f }, 1, DDNEURAL_OK },
    { { 3.15568829f, 2.07760239f }, { -1.84412217f }, { -1.84408247f }, 1, DDNEURAL_OK },
    { { 2.41455364f, 0.406036586f }, { 1.95716739f }, { 1.95720708f }, -1, DDNEURAL_OK },
    { { 3.53845787f, 0.375732005f }, { -1.86660528f }, { -1.8665657f }, 1, DDNEURAL_OK },
    { { 3.14764905f, 0.00322268857f }, { -0.0475918837f }, { -0.0475521535f }, 1, DDNEURAL_OK },
    { { 3.2305603f, 0.0825484991f }, { -0.717966795f }, { -0.717927098f }, 1, DDNEURAL_OK },
    { { 3.19405484f, -0.13202633f }, { -0.173578769f }, { -0.173539057f }, 1, DDNEURAL_OK },
    { { 3.25640297f, -0.552474499f }, { 0.011212063f }, { 0.011251796f }, 1, DDNEURAL_OK },
    { { 3.29221535f, -1.66059029f }, { 1.21049559f }, { 1.21053517f }, 1, DDNEURAL_OK },
    { { 2.56566095f, -2.48110223f }, { 1.99822855f }, { 1.99826813f }, 0, DDNEURAL_OK },
    { { 3.14381671f, 0.0125327511f }, { -0.0343901552f }, { -0.034350425f }, 1, DDNEURAL_OK },
    { { 3.13797188f, -0.328140497f }, { 0.502590716f }, { 0.502630353f }, 1, DDNEURAL_OK },
    { { 3.2909472f, 0.904248893f }, { -1.66895711f }, { -1.66891754f }, 1, DDNEURAL_OK },
    { { 3.62929034f, 1.64380908f }, { -1.98922348f }, { -1.9891839f }, -1, DDNEURAL_OK },
    { { 3.89887953f, 3.35081291f }, { -1.99989784f }, { -1.99985826f }, 0, DDNEURAL_OK },
    { { 3.22628427f, -0.860935271f }, { 0.656660438f }, { 0.656700134f }, 1, DDNEURAL_OK },
    { { 3.14557457f, -0.0179492701f }, { -0.00143781758f }, { -0.00139808422f }, 1, DDNEURAL_OK },
    { { 3.20164037f, 0.279588759f }, { -0.794508159f }, { -0.794468522f }, 1, DDNEURAL_OK },
    { { 3.36928511f, 0.215522841f }, { -1.49317312f }, { -1.49313343f }, 1, DDNEURAL_OK },
    { { 3.65936804f, 0.382536054f }, { -1.9428072f }, { -1.94276762f }, 1, DDNEURAL_OK },
    { { 3.05692506f, 1.26914334f }, { -1.13975346f }, { -1.13971388f }, 1, DDNEURAL_OK },
    { { 4.08337688f, 3.30217433f }, { -1.99998438f }, { -1.99994481f }, 0, DDNEURAL_OK },
    { { 9.42477512f, 0.0f }, { -5.12398583e-05f }, { 6.63280589e-05f }, 1, DDNEURAL_OK },
    { { -3.13496709f, 0.0206363518f }, { -0.0775419325f }, { -0.0774243698f }, 1, DDNEURAL_OK },
    { { 9.41052532f, -0.192866594f }, { 0.382709146f }, { 0.382826686f }, 1, DDNEURAL_OK },
    { { -3.13264561f, -0.228158072f }, { 0.274454892f }, { 0.274572432f }, 1, DDNEURAL_OK },
    { { 9.75335217f, -0.94409889f }, { -0.856340349f }, { -0.856222808f }, 1, DDNEURAL_OK },
    { { -3.17729044f, 0.660385728f }, { -0.700921834f }, { -0.700804293f }, 1, DDNEURAL_OK },
    { { 10.2007618f, 0.0371198989f }, { -1.98447859f }, { -1.98436105f }, -1, DDNEURAL_OK },
    { { -3.14565635f, 0.0204643365f }, { -0.0018323058f }, { -0.00171473797f }, 1, DDNEURAL_OK },
    { { -938.448425f, -4000.0f }, { -2.0f }, { 2.0f }, 0, DDNEURAL_OK },
    { { 3.40282347e+38f, -3.40282347e+38f }, { -2.0f }, { 2.0f }, 0, DDNEURAL_OK },
    { { NAN, 0.0f }, { 6.24761196e-06f }, { 6.24761196e-06f }, 0, DDNEURAL_NOT_FINITE },
    { { 3.14159012f, INFINITY }, { 6.24761196e-06f }, { 6.24761196e-06f }, 0, DDNEURAL_NOT_FINITE },
    { { -INFINITY, 0.0f }, { 6.24761196e-06f }, { 6.24761196e-06f }, 0, DDNEURAL_NOT_FINITE },
};

int ddneural_self_test(void)
{
    int k, i;

    for (k = 0; k < 62; ++k) {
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
        printf("all 62 test vectors pass\n");
    }
    return failed != 0;
}
#endif
