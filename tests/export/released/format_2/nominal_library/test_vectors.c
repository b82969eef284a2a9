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
    { { 3.14159012f, 0.0f }, { -6.96546558e-05f }, { 8.3273917e-05f }, 1, DDNEURAL_OK },
    { { 3.14821815f, 0.0206363518f }, { -0.137224838f }, { -0.137071922f }, 1, DDNEURAL_OK },
    { { 3.1273396f, -0.192866594f }, { 0.810379207f }, { 0.810532093f }, 1, DDNEURAL_OK },
    { { 3.15053964f, -0.228158072f }, { 0.711224496f }, { 0.711377382f }, 1, DDNEURAL_OK },
    { { 3.47016644f, -0.94409889f }, { 0.125963762f }, { 0.126116678f }, 1, DDNEURAL_OK },
    { { 3.1058948f, 0.660385728f }, { -1.85628712f }, { -1.8561343f }, 1, DDNEURAL_OK },
    { { 3.91757631f, 0.0371198989f }, { -3.95617199f }, { -3.9560194f }, -1, DDNEURAL_OK },
    { { 3.13752913f, 0.0204643365f }, { -0.0327343382f }, { -0.032581415f }, 1, DDNEURAL_OK },
    { { 3.16492105f, -0.19959493f }, { 0.474817097f }, { 0.474969983f }, 1, DDNEURAL_OK },
    { { 3.37766838f, 1.15868509f }, { -3.82414985f }, { -3.82399702f }, 1, DDNEURAL_OK },
    { { 3.50028372f, 1.93039656f }, { -3.9905057f }, { -3.99035287f }, -1, DDNEURAL_OK },
    { { 2.79280353f, 1.82026744f }, { -2.56663823f }, { -2.56648564f }, 1, DDNEURAL_OK },
    { { 3.90013075f, 1.45715272f }, { -3.99888253f }, { -3.99872994f }, 0, DDNEURAL_OK },
    { { 3.14114475f, -0.0319439024f }, { 0.116851956f }, { 0.117004879f }, 1, DDNEURAL_OK },
    { { 3.12992358f, 0.0887095779f }, { -0.199237183f }, { -0.199084267f }, 1, DDNEURAL_OK },
    { { 3.37952924f, 1.11985528f }, { -3.80984616f }, { -3.80969334f }, 1, DDNEURAL_OK },
    { { 3.12042713f, 1.75348771f }, { -3.72795296f }, { -3.72780037f }, 1, DDNEURAL_OK },
    { { 2.69940186f, 2.41582036f }, { -3.15733266f }, { -3.15718007f }, 1, DDNEURAL_OK },
    { { 3.24151921f, -3.84878969f }, { 3.99752474f }, { 3.99767756f }, 0, DDNEURAL_OK },
    { { 3.14584851f, -0.00809411705f }, { -0.0129335588f }, { -0.012780631f }, 1, DDNEURAL_OK },
    { { 3.20415163f, 0.134522557f }, { -1.06747198f }, { -1.06731927f }, 1, DDNEURAL_OK },
    { { 2.85976434f, -0.0154131204f }, { 2.5758431f }, { 2.57599592f }, 1, DDNEURAL_OK },
    { { 3.56570315f, -1.22922778f }, { 0.194275126f }, { 0.194428042f }, 1, DDNEURAL_OK },
    { { 2.82112527f, 2.9341321f }, { -3.85264707f }, { -3.85249448f }, -1, DDNEURAL_OK },
    { { 2.56881309f, 0.534685075f }, { 3.232373f }, { 3.23252583f }, 1, DDNEURAL_OK },
    { { 3.13670778f, 0.0374032184f }, { -0.0844550878f }, { -0.0843021646f }, 1, DDNEURAL_OK },
    { { 3.2000351f, -0.0416243412f }, { -0.421332687f }, { -0.421179771f }, 1, DDNEURAL_OK },
    { { 2.90496707f, -0.431868941f }, { 3.15382075f }, { 3.15397334f }, 1, DDNEURAL_OK },
    { { 3.15568829f, 2.07760239f }, { -3.89988732f }, { -3.89973474f }, -1, DDNEURAL_OK },
    { { 2.41455364f, 0.406036586f }, { 3.81314206f }, { 3.81329465f }, -1, DDNEURAL_OK },
    { { 3.53845787f, 0.375732005f }, { -3.65498257f }, { -3.65482998f }, 1, DDNEURAL_OK },
    { { 3.14764905f, 0.00322268857f }, { -0.0703312308f }, { -0.070178315f }, 1, DDNEURAL_OK },
    { { 3.2305603f, 0.0825484991f }, { -1.14020216f }, { -1.14004946f }, 1, DDNEURAL_OK },
    { { 3.19405484f, -0.13202633f }, { -0.0447386466f }, { -0.0445857234f }, 1, DDNEURAL_OK },
    { { 3.25640297f, -0.552474499f }, { 0.820064485f }, { 0.820217371f }, 1, DDNEURAL_OK },
    { { 3.29221535f, -1.66059029f }, { 3.27935839f }, { 3.27951121f }, 1, DDNEURAL_OK },
    { { 2.56566095f, -2.48110223f }, { 3.99963164f }, { 3.99978447f }, 0, DDNEURAL_OK },
    { { 3.14381671f, 0.0125327511f }, { -0.0658952892f }, { -0.065742366f }, 1, DDNEURAL_OK },
    { { 3.13797188f, -0.328140497f }, { 1.16579115f }, { 1.16594386f }, 1, DDNEURAL_OK },
    { { 3.2909472f, 0.904248893f }, { -3.44148827f }, { -3.44133544f }, 1, DDNEURAL_OK },
    { { 3.62929034f, 1.64380908f }, { -3.99307108f }, { -3.99291849f }, 0, DDNEURAL_OK },
    { { 3.89887953f, 3.35081291f }, { -4.0f }, { -3.99991608f }, 0, DDNEURAL_OK },
    { { 3.22628427f, -0.860935271f }, { 2.03428054f }, { 2.03443313f }, 1, DDNEURAL_OK },
    { { 3.14557457f, -0.0179492701f }, { 0.024473194f }, { 0.0246261209f }, 1, DDNEURAL_OK },
    { { 3.20164037f, 0.279588759f }, { -1.51770997f }, { -1.51755714f }, 1, DDNEURAL_OK },
    { { 3.36928511f, 0.215522841f }, { -2.66783619f }, { -2.6676836f }, 1, DDNEURAL_OK },
    { { 3.65936804f, 0.382536054f }, { -3.85972762f }, { -3.85957479f }, 1, DDNEURAL_OK },
    { { 3.05692506f, 1.26914334f }, { -2.96224737f }, { -2.96209478f }, 1, DDNEURAL_OK },
    { { 4.08337688f, 3.30217433f }, { -4.0f }, { -3.9999218f }, 0, DDNEURAL_OK },
    { { 9.42477512f, 0.0f }, { -0.000214023428f }, { 0.000233514467f }, 1, DDNEURAL_OK },
    { { -3.13496709f, 0.0206363518f }, { -0.137372762f }, { -0.136925235f }, 1, DDNEURAL_OK },
    { { 9.41052532f, -0.192866594f }, { 0.81022799f }, { 0.810675442f }, 1, DDNEURAL_OK },
    { { -3.13264561f, -0.228158072f }, { 0.711076558f }, { 0.711524069f }, 1, DDNEURAL_OK },
    { { 9.75335217f, -0.94409889f }, { 0.125812337f }, { 0.126259848f }, 1, DDNEURAL_OK },
    { { -3.17729044f, 0.660385728f }, { -1.85643494f }, { -1.85598743f }, 1, DDNEURAL_OK },
    { { 10.2007618f, 0.0371198989f }, { -3.95631933f }, { -3.95587206f }, -1, DDNEURAL_OK },
    { { -3.14565635f, 0.0204643365f }, { -0.0328799449f }, { -0.0324324109f }, 1, DDNEURAL_OK },
    { { -938.448425f, -4000.0f }, { -4.0f }, { 4.0f }, 0, DDNEURAL_OK },
    { { 3.40282347e+38f, -3.40282347e+38f }, { -4.0f }, { 4.0f }, 0, DDNEURAL_OK },
    { { NAN, 0.0f }, { 7.96076984e-06f }, { 7.96076984e-06f }, 0, DDNEURAL_NOT_FINITE },
    { { 3.14159012f, INFINITY }, { 7.96076984e-06f }, { 7.96076984e-06f }, 0, DDNEURAL_NOT_FINITE },
    { { -INFINITY, 0.0f }, { 7.96076984e-06f }, { 7.96076984e-06f }, 0, DDNEURAL_NOT_FINITE },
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
