/* Written by ddneural. Certified, scope robust; certificate.json says for which states.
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
#define DDNEURAL_STATE_COLUMNS { "th", "w" }
#define DDNEURAL_STATE_SCALES { 1.0f, 1.0f }
#define DDNEURAL_STATE_OFFSETS { 0.0f, 0.0f }
#define DDNEURAL_INPUT_COLUMNS { "u" }
#define DDNEURAL_INPUT_SCALES { 1.0f }
#define DDNEURAL_INPUT_OFFSETS { 0.0f }

#define DDNEURAL_OK 0
#define DDNEURAL_NOT_FINITE 1

#ifdef __cplusplus
extern "C" {
#endif

/* Writes an input within the limits and returns DDNEURAL_OK. If any state is NaN or infinite,
 * writes the equilibrium input and returns DDNEURAL_NOT_FINITE. */
int ddneural_control(const float state[DDNEURAL_STATES], float input[DDNEURAL_INPUTS]);

/* Returns 1 if the state is in the certified set. Returns 0 if it is outside, not finite,
 * or too near the edge to tell in float. */
int ddneural_inside(const float state[DDNEURAL_STATES]);

#ifdef __cplusplus
}
#endif

#endif
