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
    { { 3.14159012f, 0.0f }, { -3.77235374e-05f }, { 5.11492035e-05f }, 1, DDNEURAL_OK },
    { { 3.14821815f, 0.0206363518f }, { -0.159227282f }, { -0.159138426f }, 1, DDNEURAL_OK },
    { { 3.1273396f, -0.192866594f }, { 0.964219868f }, { 0.964308679f }, 1, DDNEURAL_OK },
    { { 3.15053964f, -0.228158072f }, { 0.877693474f }, { 0.877782285f }, 1, DDNEURAL_OK },
    { { 3.47016644f, -0.94409889f }, { 0.632701933f }, { 0.632790804f }, 1, DDNEURAL_OK },
    { { 3.1058948f, 0.660385728f }, { -2.21577621f }, { -2.21568751f }, 1, DDNEURAL_OK },
    { { 3.91757631f, 0.0371198989f }, { -3.88329959f }, { -3.8832109f }, 0, DDNEURAL_OK },
    { { 3.13752913f, 0.0204643365f }, { -0.0458683111f }, { -0.0457794443f }, 1, DDNEURAL_OK },
    { { 3.16492105f, -0.19959493f }, { 0.612951994f }, { 0.613040805f }, 1, DDNEURAL_OK },
    { { 3.37766838f, 1.15868509f }, { -3.8260498f }, { -3.82596111f }, 0, DDNEURAL_OK },
    { { 3.50028372f, 1.93039656f }, { -3.98366594f }, { -3.98357749f }, 0, DDNEURAL_OK },
    { { 2.79280353f, 1.82026744f }, { -3.13329911f }, { -3.13321042f }, -1, DDNEURAL_OK },
    { { 3.90013075f, 1.45715272f }, { -3.99464393f }, { -3.99455523f }, 0, DDNEURAL_OK },
    { { 3.14114475f, -0.0319439024f }, { 0.142902732f }, { 0.142991588f }, 1, DDNEURAL_OK },
    { { 3.12992358f, 0.0887095779f }, { -0.26102668f }, { -0.26093784f }, 1, DDNEURAL_OK },
    { { 3.37952924f, 1.11985528f }, { -3.81257439f }, { -3.81248593f }, 0, DDNEURAL_OK },
    { { 3.12042713f, 1.75348771f }, { -3.81347084f }, { -3.81338215f }, 0, DDNEURAL_OK },
    { { 2.69940186f, 2.41582036f }, { -3.58611298f }, { -3.58602428f }, -1, DDNEURAL_OK },
    { { 3.24151921f, -3.84878969f }, { 3.99616528f }, { 3.99625397f }, 0, DDNEURAL_OK },
    { { 3.14584851f, -0.00809411705f }, { -0.00985977799f }, { -0.00977090653f }, 1, DDNEURAL_OK },
    { { 3.20415163f, 0.134522557f }, { -1.20586336f }, { -1.20577466f }, 1, DDNEURAL_OK },
    { { 2.85976434f, -0.0154131204f }, { 2.56179214f }, { 2.56188059f }, 1, DDNEURAL_OK },
    { { 3.56570315f, -1.22922778f }, { 0.857649803f }, { 0.857738614f }, 1, DDNEURAL_OK },
    { { 2.82112527f, 2.9341321f }, { -3.92868447f }, { -3.92859578f }, 0, DDNEURAL_OK },
    { { 2.56881309f, 0.534685075f }, { 2.94317198f }, { 2.94326067f }, -1, DDNEURAL_OK },
    { { 3.13670778f, 0.0374032184f }, { -0.110567212f }, { -0.110478342f }, 1, DDNEURAL_OK },
    { { 3.2000351f, -0.0416243412f }, { -0.433844805f }, { -0.433755964f }, 1, DDNEURAL_OK },
    { { 2.90496707f, -0.431868941f }, { 3.18084121f }, { 3.1809299f }, -1, DDNEURAL_OK },
    { { 3.15568829f, 2.07760239f }, { -3.92383122f }, { -3.92374277f }, 0, DDNEURAL_OK },
    { { 2.41455364f, 0.406036586f }, { 3.61361694f }, { 3.61370564f }, -1, DDNEURAL_OK },
    { { 3.53845787f, 0.375732005f }, { -3.59483457f }, { -3.59474587f }, -1, DDNEURAL_OK },
    { { 3.14764905f, 0.00322268857f }, { -0.0778479129f }, { -0.0777590498f }, 1, DDNEURAL_OK },
    { { 3.2305603f, 0.0825484991f }, { -1.25374711f }, { -1.25365829f }, 1, DDNEURAL_OK },
    { { 3.19405484f, -0.13202633f }, { 0.0192610975f }, { 0.0193499681f }, 1, DDNEURAL_OK },
    { { 3.25640297f, -0.552474499f }, { 1.14842689f }, { 1.1485157f }, 1, DDNEURAL_OK },
    { { 3.29221535f, -1.66059029f }, { 3.53016734f }, { 3.53025603f }, -1, DDNEURAL_OK },
    { { 2.56566095f, -2.48110223f }, { 3.99793291f }, { 3.9980216f }, 0, DDNEURAL_OK },
    { { 3.14381671f, 0.0125327511f }, { -0.0777849853f }, { -0.0776961222f }, 1, DDNEURAL_OK },
    { { 3.13797188f, -0.328140497f }, { 1.39411986f }, { 1.39420867f }, 1, DDNEURAL_OK },
    { { 3.2909472f, 0.904248893f }, { -3.53035522f }, { -3.53026652f }, -1, DDNEURAL_OK },
    { { 3.62929034f, 1.64380908f }, { -3.98463798f }, { -3.98454928f }, 0, DDNEURAL_OK },
    { { 3.89887953f, 3.35081291f }, { -3.99995923f }, { -3.99987054f }, 0, DDNEURAL_OK },
    { { 3.22628427f, -0.860935271f }, { 2.43083024f }, { 2.43091869f }, -1, DDNEURAL_OK },
    { { 3.14557457f, -0.0179492701f }, { 0.0357060395f }, { 0.0357949063f }, 1, DDNEURAL_OK },
    { { 3.20164037f, 0.279588759f }, { -1.7286706f }, { -1.72858191f }, 1, DDNEURAL_OK },
    { { 3.36928511f, 0.215522841f }, { -2.73748589f }, { -2.73739743f }, -1, DDNEURAL_OK },
    { { 3.65936804f, 0.382536054f }, { -3.78613949f }, { -3.7860508f }, -1, DDNEURAL_OK },
    { { 3.05692506f, 1.26914334f }, { -3.2854445f }, { -3.28535581f }, -1, DDNEURAL_OK },
    { { 4.08337688f, 3.30217433f }, { -4.0f }, { -3.99992037f }, 0, DDNEURAL_OK },
    { { 9.42477512f, 0.0f }, { -0.00011234617f }, { 0.000132137371f }, 1, DDNEURAL_OK },
    { { -3.13496709f, 0.0206363518f }, { -0.159305751f }, { -0.159061283f }, 1, DDNEURAL_OK },
    { { 9.41052532f, -0.192866594f }, { 0.964137971f }, { 0.96438241f }, 1, DDNEURAL_OK },
    { { -3.13264561f, -0.228158072f }, { 0.877615035f }, { 0.877859473f }, 1, DDNEURAL_OK },
    { { 9.75335217f, -0.94409889f }, { 0.632619977f }, { 0.632864356f }, 1, DDNEURAL_OK },
    { { -3.17729044f, 0.660385728f }, { -2.21585441f }, { -2.21561027f }, 1, DDNEURAL_OK },
    { { 10.2007618f, 0.0371198989f }, { -3.88337755f }, { -3.88313317f }, 0, DDNEURAL_OK },
    { { -3.14565635f, 0.0204643365f }, { -0.0459442735f }, { -0.0456997938f }, 1, DDNEURAL_OK },
    { { -938.448425f, -4000.0f }, { -4.0f }, { 4.0f }, 0, DDNEURAL_OK },
    { { 3.40282347e+38f, -3.40282347e+38f }, { -4.0f }, { 4.0f }, 0, DDNEURAL_OK },
    { { NAN, 0.0f }, { 7.96076893e-06f }, { 7.96076893e-06f }, 0, DDNEURAL_NOT_FINITE },
    { { 3.14159012f, INFINITY }, { 7.96076893e-06f }, { 7.96076893e-06f }, 0, DDNEURAL_NOT_FINITE },
    { { -INFINITY, 0.0f }, { 7.96076893e-06f }, { 7.96076893e-06f }, 0, DDNEURAL_NOT_FINITE },
};

/* One run of the observer. Its vectors are numbered on from the controller's. */
static const struct {
    float sensors[DDNEURAL_SENSORS];
    float last_actions[DDNEURAL_INPUTS];
    float low[DDNEURAL_STATES];
    float high[DDNEURAL_STATES];
    int status;
} updates[27] = {
    { { 3.7392714f }, { 1.85727167f }, { 4.26148415f, 26.1515541f }, { 4.26150942f, 26.1517563f }, DDNEURAL_WARMING_UP },
    { { 9.2972908f }, { -1.73579943f }, { 3.42948437f, 20.7020721f }, { 3.42950988f, 20.7022743f }, DDNEURAL_WARMING_UP },
    { { 3.16928983f }, { -0.68447423f }, { 3.60643578f, 21.8192043f }, { 3.60646129f, 21.8194065f }, DDNEURAL_WARMING_UP },
    { { 3.63555098f }, { -1.41614842f }, { 4.14053869f, 25.2198658f }, { 4.14056396f, 25.220068f }, DDNEURAL_WARMING_UP },
    { { 9.39314461f }, { 0.600350678f }, { 3.53738952f, 21.3562012f }, { 3.53741503f, 21.3564034f }, DDNEURAL_WARMING_UP },
    { { 3.84824038f }, { 0.0337453634f }, { 4.38482475f, 26.8392067f }, { 4.38485003f, 26.8394108f }, DDNEURAL_WARMING_UP },
    { { 2.77674627f }, { 1.84179032f }, { 3.15647483f, 18.9793015f }, { 3.15650034f, 18.9795055f }, DDNEURAL_WARMING_UP },
    { { 9.63570309f }, { -1.79635429f }, { 3.30112982f, -2.58927488f }, { 3.30115533f, -2.58907056f }, DDNEURAL_WARMING_UP },
    { { 3.85103488f }, { 3.47605538f }, { 3.97392225f, 6.24846649f }, { 3.97394776f, 6.24867058f }, DDNEURAL_OK },
    { { 3.68075061f }, { 2.89559484f }, { 3.75974727f, 4.03501463f }, { 3.75977278f, 4.03521872f }, DDNEURAL_OK },
    { { 9.10836697f }, { 1.65478861f }, { 2.71522808f, -5.47593403f }, { 2.71525359f, -5.47573042f }, DDNEURAL_OK },
    { { 3.83237243f }, { 1.32468426f }, { 3.94358826f, 5.62151194f }, { 3.94361377f, 5.62171602f }, DDNEURAL_OK },
    { { 3.10233903f }, { -2.87495136f }, { 3.00253105f, -5.04354763f }, { 3.00255656f, -5.04334354f }, DDNEURAL_OK },
    { { 9.3205595f }, { 0.798386216f }, { 3.07411408f, 1.84513688f }, { 3.0741396f, 1.84534121f }, DDNEURAL_OK },
    { { NAN }, { 3.35956573f }, { NAN, NAN }, { NAN, NAN }, DDNEURAL_NOT_FINITE },
    { { 3.11066604f }, { -INFINITY }, { NAN, NAN }, { NAN, NAN }, DDNEURAL_NOT_FINITE },
    { { 9.02341175f }, { 2.19620037f }, { 2.65429568f, -4.27041101f }, { 2.65432119f, -4.27020693f }, DDNEURAL_WARMING_UP },
    { { 3.23331952f }, { -3.4988997f }, { 3.14984202f, -4.23279905f }, { 3.14986753f, -4.23259497f }, DDNEURAL_WARMING_UP },
    { { 3.52589273f }, { -0.728470504f }, { 3.506639f, -0.953014851f }, { 3.50666451f, -0.952810407f }, DDNEURAL_WARMING_UP },
    { { 9.98896217f }, { 1.21070302f }, { 3.8311975f, 6.3211956f }, { 3.83122301f, 6.32139969f }, DDNEURAL_WARMING_UP },
    { { 2.29650521f }, { -0.0462393612f }, { 2.07608151f, -11.0576944f }, { 2.07610703f, -11.0574913f }, DDNEURAL_WARMING_UP },
    { { 3.77893162f }, { -1.84384167f }, { 3.87700438f, 4.89871168f }, { 3.8770299f, 4.89891577f }, DDNEURAL_WARMING_UP },
    { { 9.13412762f }, { 2.66739297f }, { 2.82195306f, -1.41089666f }, { 2.82197857f, -1.41069233f }, DDNEURAL_WARMING_UP },
    { { 2.62144661f }, { 0.486077338f }, { 2.60103798f, -1.03942025f }, { 2.60106349f, -1.03921592f }, DDNEURAL_WARMING_UP },
    { { 2.70279789f }, { 3.36628985f }, { 2.62795544f, -3.69548321f }, { 2.62798095f, -3.69527912f }, DDNEURAL_OK },
    { { 9.95189476f }, { -0.374619097f }, { 3.69669604f, 1.42156565f }, { 3.69672155f, 1.42176998f }, DDNEURAL_OK },
    { { 3.40282347e+38f }, { -3.40282347e+38f }, { -3.40282347e+38f, -3.40282347e+38f }, { 3.40282347e+38f, 3.40282347e+38f }, DDNEURAL_WARMING_UP },
};

static int test_observer(void)
{
    ddneural_memory memory = { { 0.0f }, 0 };
    int k, i;

    for (k = 0; k < 27; ++k) {
        float estimate[DDNEURAL_STATES];
        const int status = ddneural_observe(&memory, updates[k].sensors, updates[k].last_actions, estimate);
        int good = status == updates[k].status;

        for (i = 0; i < DDNEURAL_STATES; ++i) {
            const int close_enough = estimate[i] >= updates[k].low[i] && estimate[i] <= updates[k].high[i];

            good = good && (status == DDNEURAL_NOT_FINITE ? estimate[i] != estimate[i] : close_enough);
        }
        if (!good) {
            return 62 + k + 1;
        }
    }
    return 0;
}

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
    return test_observer();
}

#ifndef DDNEURAL_NO_MAIN
#include <stdio.h>

int main(void)
{
    const int failed = ddneural_self_test();

    if (failed) {
        printf("test vector %d FAILED\n", failed);
    } else {
        printf("all 89 test vectors pass\n");
    }
    return failed != 0;
}
#endif
