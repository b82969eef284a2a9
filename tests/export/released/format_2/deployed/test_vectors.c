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
} vectors[62] = {
    { { 3.14159012f, 0.0f }, { -5.96007449e-05f }, { 7.09343949e-05f }, 1, DDNEURAL_OK },
    { { 3.14821815f, 0.0206363518f }, { -0.23434858f }, { -0.234218061f }, 1, DDNEURAL_OK },
    { { 3.1273396f, -0.192866594f }, { 1.22411931f }, { 1.22424972f }, 1, DDNEURAL_OK },
    { { 3.15053964f, -0.228158072f }, { 0.976283431f }, { 0.976413906f }, 1, DDNEURAL_OK },
    { { 3.47016644f, -0.94409889f }, { -1.60339344f }, { -1.60326302f }, 1, DDNEURAL_OK },
    { { 3.1058948f, 0.660385728f }, { -2.36988902f }, { -2.36975861f }, 1, DDNEURAL_OK },
    { { 3.91757631f, 0.0371198989f }, { -3.99746394f }, { -3.99733377f }, -1, DDNEURAL_OK },
    { { 3.13752913f, 0.0204643365f }, { -0.0265894569f }, { -0.0264589228f }, 1, DDNEURAL_OK },
    { { 3.16492105f, -0.19959493f }, { 0.567338884f }, { 0.567469358f }, 1, DDNEURAL_OK },
    { { 3.37766838f, 1.15868509f }, { -3.96248055f }, { -3.96235037f }, 1, DDNEURAL_OK },
    { { 3.50028372f, 1.93039656f }, { -3.99864054f }, { -3.99851012f }, -1, DDNEURAL_OK },
    { { 2.79280353f, 1.82026744f }, { -2.45793962f }, { -2.45780921f }, 1, DDNEURAL_OK },
    { { 3.90013075f, 1.45715272f }, { -3.99998856f }, { -3.99985838f }, 0, DDNEURAL_OK },
    { { 3.14114475f, -0.0319439024f }, { 0.172564104f }, { 0.172694623f }, 1, DDNEURAL_OK },
    { { 3.12992358f, 0.0887095779f }, { -0.230185032f }, { -0.230054513f }, 1, DDNEURAL_OK },
    { { 3.37952924f, 1.11985528f }, { -3.95922375f }, { -3.95909357f }, 1, DDNEURAL_OK },
    { { 3.12042713f, 1.75348771f }, { -3.90117145f }, { -3.90104127f }, 1, DDNEURAL_OK },
    { { 2.69940186f, 2.41582036f }, { -3.15857339f }, { -3.15844321f }, 1, DDNEURAL_OK },
    { { 3.24151921f, -3.84878969f }, { 3.99857092f }, { 3.9987011f }, 0, DDNEURAL_OK },
    { { 3.14584851f, -0.00809411705f }, { -0.0409881547f }, { -0.0408576243f }, 1, DDNEURAL_OK },
    { { 3.20415163f, 0.134522557f }, { -1.77785611f }, { -1.7777257f }, 1, DDNEURAL_OK },
    { { 2.85976434f, -0.0154131204f }, { 3.50365329f }, { 3.5037837f }, 1, DDNEURAL_OK },
    { { 3.56570315f, -1.22922778f }, { -2.00574017f }, { -2.00560975f }, 1, DDNEURAL_OK },
    { { 2.82112527f, 2.9341321f }, { -3.92530584f }, { -3.92517543f }, -1, DDNEURAL_OK },
    { { 2.56881309f, 0.534685075f }, { 3.85413122f }, { 3.8542614f }, -1, DDNEURAL_OK },
    { { 3.13670778f, 0.0374032184f }, { -0.0977604464f }, { -0.0976299196f }, 1, DDNEURAL_OK },
    { { 3.2000351f, -0.0416243412f }, { -0.907328069f }, { -0.907197595f }, 1, DDNEURAL_OK },
    { { 2.90496707f, -0.431868941f }, { 3.73002601f }, { 3.73015618f }, 1, DDNEURAL_OK },
    { { 3.15568829f, 2.07760239f }, { -3.97011423f }, { -3.96998382f }, 1, DDNEURAL_OK },
    { { 2.41455364f, 0.406036586f }, { 3.97360206f }, { 3.97373247f }, -1, DDNEURAL_OK },
    { { 3.53845787f, 0.375732005f }, { -3.94343376f }, { -3.94330359f }, 1, DDNEURAL_OK },
    { { 3.14764905f, 0.00322268857f }, { -0.134008333f }, { -0.133877814f }, 1, DDNEURAL_OK },
    { { 3.2305603f, 0.0825484991f }, { -1.97270274f }, { -1.97257233f }, 1, DDNEURAL_OK },
    { { 3.19405484f, -0.13202633f }, { -0.3415263f }, { -0.341395795f }, 1, DDNEURAL_OK },
    { { 3.25640297f, -0.552474499f }, { 0.580612302f }, { 0.580742776f }, 1, DDNEURAL_OK },
    { { 3.29221535f, -1.66059029f }, { 3.51299787f }, { 3.51312804f }, 1, DDNEURAL_OK },
    { { 2.56566095f, -2.48110223f }, { 3.9998641f }, { 3.99999452f }, 0, DDNEURAL_OK },
    { { 3.14381671f, 0.0125327511f }, { -0.107593946f }, { -0.107463412f }, 1, DDNEURAL_OK },
    { { 3.13797188f, -0.328140497f }, { 1.6467917f }, { 1.64692211f }, 1, DDNEURAL_OK },
    { { 3.2909472f, 0.904248893f }, { -3.82788944f }, { -3.82775927f }, 1, DDNEURAL_OK },
    { { 3.62929034f, 1.64380908f }, { -3.99926519f }, { -3.99913478f }, -1, DDNEURAL_OK },
    { { 3.89887953f, 3.35081291f }, { -4.0f }, { -3.9999342f }, 0, DDNEURAL_OK },
    { { 3.22628427f, -0.860935271f }, { 2.38021064f }, { 2.38034105f }, 1, DDNEURAL_OK },
    { { 3.14557457f, -0.0179492701f }, { 0.0149561791f }, { 0.0150867132f }, 1, DDNEURAL_OK },
    { { 3.20164037f, 0.279588759f }, { -2.29456234f }, { -2.29443192f }, 1, DDNEURAL_OK },
    { { 3.36928511f, 0.215522841f }, { -3.54287314f }, { -3.54274297f }, 1, DDNEURAL_OK },
    { { 3.65936804f, 0.382536054f }, { -3.98413873f }, { -3.98400831f }, -1, DDNEURAL_OK },
    { { 3.05692506f, 1.26914334f }, { -3.38474488f }, { -3.38461447f }, 1, DDNEURAL_OK },
    { { 4.08337688f, 3.30217433f }, { -4.0f }, { -3.99993467f }, 0, DDNEURAL_OK },
    { { 9.42477512f, 0.0f }, { -0.00017682281f }, { 0.000199857532f }, 1, DDNEURAL_OK },
    { { -3.13496709f, 0.0206363518f }, { -0.234472886f }, { -0.234096214f }, 1, DDNEURAL_OK },
    { { 9.41052532f, -0.192866594f }, { 1.22398889f }, { 1.22436547f }, 1, DDNEURAL_OK },
    { { -3.13264561f, -0.228158072f }, { 0.976159215f }, { 0.976535857f }, 1, DDNEURAL_OK },
    { { 9.75335217f, -0.94409889f }, { -1.60352349f }, { -1.60314703f }, 1, DDNEURAL_OK },
    { { -3.17729044f, 0.660385728f }, { -2.37001276f }, { -2.3696363f }, 1, DDNEURAL_OK },
    { { 10.2007618f, 0.0371198989f }, { -3.9975872f }, { -3.99721074f }, -1, DDNEURAL_OK },
    { { -3.14565635f, 0.0204643365f }, { -0.0267091431f }, { -0.0263324641f }, 1, DDNEURAL_OK },
    { { -938.448425f, -4000.0f }, { -4.0f }, { 4.0f }, 0, DDNEURAL_OK },
    { { 3.40282347e+38f, -3.40282347e+38f }, { -4.0f }, { 4.0f }, 0, DDNEURAL_OK },
    { { NAN, 0.0f }, { 7.96076893e-06f }, { 7.96076893e-06f }, 0, DDNEURAL_NOT_FINITE },
    { { 3.14159012f, INFINITY }, { 7.96076893e-06f }, { 7.96076893e-06f }, 0, DDNEURAL_NOT_FINITE },
    { { -INFINITY, 0.0f }, { 7.96076893e-06f }, { 7.96076893e-06f }, 0, DDNEURAL_NOT_FINITE },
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
