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
    { { 0.0f, 0.0f }, { 11.7699938f }, { 11.7700062f }, 1, DDNEURAL_OK },
    { { 0.0103326552f, 0.0103181759f }, { 11.6977224f }, { 11.6977358f }, 1, DDNEURAL_OK },
    { { -0.0238285251f, -0.0964332968f }, { 12.227212f }, { 12.2272253f }, 1, DDNEURAL_OK },
    { { 0.0101472493f, -0.114079036f }, { 12.1958675f }, { 12.1958809f }, 1, DDNEURAL_OK },
    { { 0.510837436f, -0.472049445f }, { 12.125679f }, { 12.1256924f }, 1, DDNEURAL_OK },
    { { -0.0695070475f, 0.330192864f }, { 10.6577435f }, { 10.6577559f }, 1, DDNEURAL_OK },
    { { 1.21209526f, 0.0185599495f }, { 8.05946827f }, { 8.05948067f }, -1, DDNEURAL_OK },
    { { -0.00654486474f, 0.0102321682f }, { 11.7486992f }, { 11.7487125f }, 1, DDNEURAL_OK },
    { { 0.0355107002f, -0.0997974649f }, { 12.0626516f }, { 12.062664f }, 1, DDNEURAL_OK },
    { { 0.368771642f, 0.579342544f }, { 8.34630871f }, { 8.34632111f }, 1, DDNEURAL_OK },
    { { 0.558391035f, 0.965198278f }, { 6.23402691f }, { 6.23404074f }, -1, DDNEURAL_OK },
    { { -0.563861728f, 0.910133719f }, { 9.82104397f }, { 9.82105637f }, 1, DDNEURAL_OK },
    { { 1.18454969f, 0.728576362f }, { 5.30203867f }, { 5.30205202f }, -1, DDNEURAL_OK },
    { { -0.000835718529f, -0.0159719512f }, { 11.8363886f }, { 11.8364019f }, 1, DDNEURAL_OK },
    { { -0.0197484493f, 0.044354789f }, { 11.6518192f }, { 11.6518326f }, 1, DDNEURAL_OK },
    { { 0.371709943f, 0.559927642f }, { 8.4151535f }, { 8.4151659f }, 1, DDNEURAL_OK },
    { { -0.0413824022f, 0.876743853f }, { 8.38716507f }, { 8.38717842f }, 1, DDNEURAL_OK },
    { { -0.711337864f, 1.20791018f }, { 9.07236671f }, { 9.07237911f }, -1, DDNEURAL_OK },
    { { 0.144636929f, -1.92439485f }, { 19.0336628f }, { 19.0336742f }, -1, DDNEURAL_OK },
    { { 0.00659114076f, -0.00404705852f }, { 11.766408f }, { 11.7664213f }, 1, DDNEURAL_OK },
    { { 0.0974534899f, 0.0672612786f }, { 11.2085876f }, { 11.208601f }, 1, DDNEURAL_OK },
    { { -0.44897145f, -0.00770656019f }, { 13.1477337f }, { 13.147747f }, 1, DDNEURAL_OK },
    { { 0.66168499f, -0.614613891f }, { 12.2433939f }, { 12.2434072f }, 1, DDNEURAL_OK },
    { { -0.519143045f, 1.46706605f }, { 7.45915794f }, { 7.45917177f }, -1, DDNEURAL_OK },
    { { -0.917530715f, 0.267342538f }, { 13.4532156f }, { 13.453229f }, 1, DDNEURAL_OK },
    { { -0.00784152187f, 0.0187016092f }, { 11.7187119f }, { 11.7187243f }, 1, DDNEURAL_OK },
    { { 0.0909538418f, -0.0208121706f }, { 11.5803804f }, { 11.5803938f }, 1, DDNEURAL_OK },
    { { -0.377598763f, -0.21593447f }, { 13.7665272f }, { 13.7665405f }, 1, DDNEURAL_OK },
    { { 0.0142931566f, 1.03880119f }, { 7.57190895f }, { 7.5719223f }, 1, DDNEURAL_OK },
    { { -1.16109824f, 0.203018293f }, { 14.4412146f }, { 14.4412279f }, -1, DDNEURAL_OK },
    { { 0.613487363f, 0.187866002f }, { 9.17806721f }, { 9.17808056f }, 1, DDNEURAL_OK },
    { { 0.00943400618f, 0.00161134428f }, { 11.7352457f }, { 11.7352591f }, 1, DDNEURAL_OK },
    { { 0.139151558f, 0.0412742496f }, { 11.1874418f }, { 11.1874552f }, 1, DDNEURAL_OK },
    { { 0.0788553581f, -0.0660131648f }, { 11.7974796f }, { 11.797493f }, 1, DDNEURAL_OK },
    { { 0.173316345f, -0.276237249f }, { 12.3549938f }, { 12.3550062f }, 1, DDNEURAL_OK },
    { { 0.224683508f, -0.830295146f }, { 14.4171238f }, { 14.4171362f }, 1, DDNEURAL_OK },
    { { -0.922507763f, -1.24055111f }, { 19.4997215f }, { 19.499733f }, -1, DDNEURAL_OK },
    { { 0.00338319549f, 0.00626637554f }, { 11.7347784f }, { 11.7347918f }, 1, DDNEURAL_OK },
    { { -0.00704070227f, -0.164070249f }, { 12.4473963f }, { 12.4474096f }, 1, DDNEURAL_OK },
    { { 0.231843531f, 0.452124447f }, { 9.26596546f }, { 9.26597786f }, 1, DDNEURAL_OK },
    { { 0.762085855f, 0.82190454f }, { 6.1961174f }, { 6.19613123f }, -1, DDNEURAL_OK },
    { { 1.18257415f, 1.67540646f }, { 1.52064478f }, { 1.52065861f }, 0, DDNEURAL_OK },
    { { 0.120581776f, -0.430467635f }, { 13.1301184f }, { 13.1301317f }, 1, DDNEURAL_OK },
    { { 0.00615850184f, -0.00897463504f }, { 11.7874165f }, { 11.7874298f }, 1, DDNEURAL_OK },
    { { 0.0934886113f, 0.139794379f }, { 10.9303503f }, { 10.9303627f }, 1, DDNEURAL_OK },
    { { 0.35553506f, 0.10776142f }, { 10.2723427f }, { 10.272356f }, 1, DDNEURAL_OK },
    { { 0.80957675f, 0.191268027f }, { 8.57619095f }, { 8.5762043f }, 1, DDNEURAL_OK },
    { { -0.146827579f, 0.634571671f }, { 9.67218971f }, { 9.67220211f }, 1, DDNEURAL_OK },
    { { 1.47388577f, 1.65108716f }, { 0.743987024f }, { 0.744000971f }, 0, DDNEURAL_OK },
    { { -1500.0f, -2000.0f }, { 0.0f }, { 90.0f }, 0, DDNEURAL_OK },
    { { 3.40282347e+38f, -3.40282347e+38f }, { 0.0f }, { 90.0f }, 0, DDNEURAL_OK },
    { { NAN, 0.0f }, { 11.7700005f }, { 11.7700005f }, 0, DDNEURAL_NOT_FINITE },
    { { 0.0f, INFINITY }, { 11.7700005f }, { 11.7700005f }, 0, DDNEURAL_NOT_FINITE },
    { { -INFINITY, 0.0f }, { 11.7700005f }, { 11.7700005f }, 0, DDNEURAL_NOT_FINITE },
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
