/* Written by ddneural. Certified, scope deployed; certificate.json says for which states.
 *
 * States and inputs are absolute, in the units and the order of the problem file.
 * The functions keep nothing between calls and allocate nothing. They need only tanhf,
 * which must be within 1e-06 of the true tanh.
 */
#ifndef DDNEURAL_CONTROLLER_H
#define DDNEURAL_CONTROLLER_H

#define DDNEURAL_CERTIFIED 1
#define DDNEURAL_STATES 2
#define DDNEURAL_INPUTS 1

/* Initialisers for arrays. The names are UTF-8; an input without limits has the largest floats. */
#define DDNEURAL_STATE_NAMES { "th", "w" }
#define DDNEURAL_INPUT_NAMES { "u" }
#define DDNEURAL_INPUT_LOW { -4.0f }
#define DDNEURAL_INPUT_HIGH { 4.0f }

/* A state or input here is scale * (the value in its column of the logs) + offset.
 * A state that is not measured has the column "". */
#define DDNEURAL_STATE_COLUMNS { "th", "" }
#define DDNEURAL_STATE_SCALES { 1.0f, 1.0f }
#define DDNEURAL_STATE_OFFSETS { 0.0f, 0.0f }
#define DDNEURAL_INPUT_COLUMNS { "u" }
#define DDNEURAL_INPUT_SCALES { 1.0f }
#define DDNEURAL_INPUT_OFFSETS { 0.0f }

/* Seconds between updates, and from sensing to actuation. */
#define DDNEURAL_PERIOD 0.0199999996f
#define DDNEURAL_DELAY 0.0199999996f

#define DDNEURAL_OK 0
#define DDNEURAL_NOT_FINITE 1
#define DDNEURAL_WARMING_UP 2

/* The measured states, in the problem's order. */
#define DDNEURAL_SENSORS 1
#define DDNEURAL_SENSOR_NAMES { "th" }

/* The updates before the first estimate that counts, and for each state a bound on its error from then on. */
#define DDNEURAL_WARM_UP 8
#define DDNEURAL_ESTIMATE_ERROR { 0.00187062856f, 0.0742264688f }

/* The estimate is of the state this many seconds after the sample. */
#define DDNEURAL_ESTIMATE_AHEAD 0.02

/* All that the observer remembers. It must be all zeros at first, as a static variable is. */
#define DDNEURAL_MEMORY 16
typedef struct {
    float history[DDNEURAL_MEMORY];
    int updates;
} ddneural_memory;

#ifdef __cplusplus
extern "C" {
#endif

/* Writes an input within the limits and returns DDNEURAL_OK. If any state is NaN or infinite,
 * writes the equilibrium input and returns DDNEURAL_NOT_FINITE. */
int ddneural_control(const float state[DDNEURAL_STATES], float input[DDNEURAL_INPUTS]);

/* Returns 1 if the state is in the certified set. Returns 0 if it is outside, not finite,
 * or too near the edge to tell in float. */
int ddneural_inside(const float state[DDNEURAL_STATES]);

/* Writes the estimate, which the two functions above take as their state. Call it at every update, with
 * the previous update's input, whichever controller gave it.
 *
 * Returns DDNEURAL_OK if the estimate counts, and DDNEURAL_WARMING_UP until the readings and inputs of this
 * update and the DDNEURAL_WARM_UP before it have been within their ranges and limits. If any of them is NaN
 * or infinite, it is not remembered: the estimate is NaN, the warm-up starts anew, and the function returns
 * DDNEURAL_NOT_FINITE. */
int ddneural_observe(ddneural_memory *memory, const float sensors[DDNEURAL_SENSORS],
                     const float last_actions[DDNEURAL_INPUTS], float estimate[DDNEURAL_STATES]);

#ifdef __cplusplus
}
#endif

#endif
