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
    { { 3.14159274f, 0.0f }, { -3.20942418e-05f }, { 3.07493792e-05f }, 1, DDNEURAL_OK },
    { { 3.15304255f, 0.0309545286f }, { -0.140117124f }, { -0.1400543f }, 1, DDNEURAL_OK },
    { { 3.1162219f, -0.289299905f }, { 0.693984568f }, { 0.694047332f }, 1, DDNEURAL_OK },
    { { 3.15527678f, -0.342237115f }, { 0.486918986f }, { 0.486981809f }, 1, DDNEURAL_OK },
    { { 3.70855832f, -1.41614842f }, { -1.44537818f }, { -1.44531548f }, -1, DDNEURAL_OK },
    { { 3.07345819f, 0.990578651f }, { -1.02405083f }, { -1.02398813f }, 1, DDNEURAL_OK },
    { { 4.48322058f, 0.0556798466f }, { -1.99972177f }, { -1.99965906f }, 0, DDNEURAL_OK },
    { { 3.13447738f, 0.0306965038f }, { 0.00194472505f }, { 0.00200756849f }, 1, DDNEURAL_OK },
    { { 3.18149519f, -0.299392402f }, { 0.20904468f }, { 0.209107518f }, 1, DDNEURAL_OK },
    { { 3.54976368f, 1.73802769f }, { -1.98548126f }, { -1.98541856f }, 0, DDNEURAL_OK },
    { { 3.76086712f, 2.89559484f }, { -1.99945927f }, { -1.99939644f }, 0, DDNEURAL_OK },
    { { 2.52966809f, 2.73040128f }, { 0.00570207555f }, { 0.00576491887f }, -1, DDNEURAL_OK },
    { { 4.45292044f, 2.18572903f }, { -2.0f }, { -1.9999541f }, 0, DDNEURAL_OK },
    { { 3.14075732f, -0.0479158536f }, { 0.0890842304f }, { 0.0891470611f }, 1, DDNEURAL_OK },
    { { 3.12071013f, 0.133064374f }, { -0.0678418428f }, { -0.0677790046f }, 1, DDNEURAL_OK },
    { { 3.55299568f, 1.67978287f }, { -1.98446846f }, { -1.98440564f }, 0, DDNEURAL_OK },
    { { 3.10111642f, 2.63023138f }, { -1.91996157f }, { -1.91989887f }, 0, DDNEURAL_OK },
    { { 2.36744428f, 3.62373066f }, { -0.28148666f }, { -0.281423837f }, -1, DDNEURAL_OK },
    { { 3.30901647f, -5.77318478f }, { 2.49754786f }, { 2.49761057f }, 0, DDNEURAL_OK },
    { { 3.14892697f, -0.0121411746f }, { -0.035515029f }, { -0.0354521908f }, 1, DDNEURAL_OK },
    { { 3.24963212f, 0.201783836f }, { -1.0234195f }, { -1.0233568f }, 1, DDNEURAL_OK },
    { { 2.65024614f, -0.0231196806f }, { 2.32561898f }, { 2.32568169f }, 0, DDNEURAL_OK },
    { { 3.8744905f, -1.84384167f }, { -1.64316177f }, { -1.64309895f }, -1, DDNEURAL_OK },
    { { 2.57885861f, 4.40119839f }, { -1.8143816f }, { -1.8143189f }, 0, DDNEURAL_OK },
    { { 2.14063215f, 0.802027583f }, { 2.48074555f }, { 2.48080802f }, 0, DDNEURAL_OK },
    { { 3.13305116f, 0.0561048314f }, { -0.0307016224f }, { -0.0306387823f }, 1, DDNEURAL_OK },
    { { 3.24248266f, -0.0624365136f }, { -0.628919244f }, { -0.62885648f }, 1, DDNEURAL_OK },
    { { 2.72875619f, -0.647803426f }, { 2.38424087f }, { 2.38430357f }, 0, DDNEURAL_OK },
    { { 3.16235948f, 3.11640358f }, { -1.97497261f }, { -1.9749099f }, 0, DDNEURAL_OK },
    { { 1.87270796f, 0.609054863f }, { 2.49770236f }, { 2.49776506f }, 0, DDNEURAL_OK },
    { { 3.82475209f, 0.563598037f }, { -1.98671186f }, { -1.98664916f }, 0, DDNEURAL_OK },
    { { 3.15205407f, 0.00483403262f }, { -0.0883661956f }, { -0.0883033574f }, 1, DDNEURAL_OK },
    { { 3.29550004f, 0.123822756f }, { -1.16565406f }, { -1.16559136f }, 1, DDNEURAL_OK },
    { { 3.2308557f, -0.198039502f }, { -0.337821722f }, { -0.337758899f }, 1, DDNEURAL_OK },
    { { 3.33728504f, -0.828711748f }, { -0.081663467f }, { -0.0816006288f }, 1, DDNEURAL_OK },
    { { 3.39706779f, -2.4908855f }, { 1.89235175f }, { 1.89241445f }, -1, DDNEURAL_OK },
    { { 2.13515735f, -3.72165322f }, { 2.49995112f }, { 2.5f }, 0, DDNEURAL_OK },
    { { 3.14539814f, 0.0187991261f }, { -0.0614033677f }, { -0.0613405295f }, 1, DDNEURAL_OK },
    { { 3.13468862f, -0.492210776f }, { 0.890851498f }, { 0.890914321f }, 1, DDNEURAL_OK },
    { { 3.39914274f, 1.35637331f }, { -1.92678273f }, { -1.92672002f }, 0, DDNEURAL_OK },
    { { 3.98493147f, 2.4657135f }, { -1.99979448f }, { -1.99973178f }, 0, DDNEURAL_OK },
    { { 4.45074749f, 5.02621937f }, { -2.0f }, { -1.99996841f }, 0, DDNEURAL_OK },
    { { 3.28255582f, -1.29140294f }, { 1.10232973f }, { 1.10239244f }, 1, DDNEURAL_OK },
    { { 3.14845109f, -0.0269239061f }, { -0.00651515881f }, { -0.00645231595f }, 1, DDNEURAL_OK },
    { { 3.24527097f, 0.419383168f }, { -1.23739171f }, { -1.23732901f }, -1, DDNEURAL_OK },
    { { 3.53520346f, 0.323284268f }, { -1.86118603f }, { -1.86112332f }, 0, DDNEURAL_OK },
    { { 4.03717136f, 0.57380408f }, { -1.99700069f }, { -1.99693799f }, 0, DDNEURAL_OK },
    { { 2.9884057f, 1.90371513f }, { -1.51281166f }, { -1.51274896f }, -1, DDNEURAL_OK },
    { { 4.77119017f, 4.95326185f }, { -2.0f }, { -1.99996865f }, 0, DDNEURAL_OK },
    { { 9.42477798f, 0.0f }, { -8.60911168e-05f }, { 8.57242194e-05f }, 1, DDNEURAL_OK },
    { { -3.13014269f, 0.0309545286f }, { -0.140172094f }, { -0.140000284f }, 1, DDNEURAL_OK },
    { { 9.39940739f, -0.289299905f }, { 0.693928778f }, { 0.694100499f }, 1, DDNEURAL_OK },
    { { -3.12790847f, -0.342237115f }, { 0.48686403f }, { 0.487035811f }, 1, DDNEURAL_OK },
    { { 9.99174404f, -1.41614842f }, { -1.44543409f }, { -1.44526243f }, -1, DDNEURAL_OK },
    { { -3.20972705f, 0.990578651f }, { -1.02410567f }, { -1.02393401f }, 1, DDNEURAL_OK },
    { { 10.7664061f, 0.0556798466f }, { -1.99977624f }, { -1.99960458f }, 0, DDNEURAL_OK },
    { { -3.14870787f, 0.0306965038f }, { 0.00188975013f }, { 0.00206156517f }, 1, DDNEURAL_OK },
    { { -1638.45105f, -6000.0f }, { -2.0f }, { 2.5f }, 0, DDNEURAL_OK },
    { { 3.40282347e+38f, -3.40282347e+38f }, { -2.0f }, { 2.5f }, 0, DDNEURAL_OK },
    { { NAN, 0.0f }, { 0.0f }, { 0.0f }, 0, DDNEURAL_NOT_FINITE },
    { { 3.14159274f, INFINITY }, { 0.0f }, { 0.0f }, 0, DDNEURAL_NOT_FINITE },
    { { -INFINITY, 0.0f }, { 0.0f }, { 0.0f }, 0, DDNEURAL_NOT_FINITE },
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
