/* An SDRE controller, written by sdre. It needs no heap, no global that changes, and only libm.

$signals
 */
#ifndef DEMO_H
#define DEMO_H

$sizes
$types
#ifdef __cplusplus
extern "C" {
#endif

/* A status is 0 if the gain passed its checks, and otherwise a sum of these. */
enum {
    /* The input comes from the control law, with a doubt. */
    DEMO_INACCURATE = 1,     /* The gain stabilises, but its accuracy could not be proved. */
    DEMO_MARGINAL = 2,       /* The cost does not see a mode on the stability boundary. */
    DEMO_HELD = 4,           /* Under hold_gain, a solve failed and the last good gain acts. */
    DEMO_UNFOLLOWABLE = 8,   /* No input keeps the plant on the set-point. */
    DEMO_BEYOND_LIMITS = 16, /* The input that does so is outside the limits. */
    /* The last input is repeated, and the integrals rest. Before there is one, it is the input
       that holds the set-point, within the limits. The next step tries afresh. */
    DEMO_NO_GAIN = 32,        /* A Riccati equation was not solved. */
    DEMO_BAD_MODEL = 64,      /* The model is not defined here, or could not be integrated. */
    DEMO_BAD_READING = 128,   /* A reading is not finite, or is so large that the input is not. */
    DEMO_BAD_SET_POINT = 256, /* The set-point, or the model there, is not finite. */
    DEMO_BAD_TIME = 512,      /* Time went back, or calls came too often for the delay's queue. */
    DEMO_FAILED = 32 + 64 + 128 + 256 + 512
};

/* Call this first, and to start again. */
void demo_init(demo_state *state);

#if DEMO_HAS_STEP
/* From DEMO_READINGS numbers y to DEMO_INPUTS numbers u, which are always finite. With an observer,
   y is the measurement, and NAN means no reading. Returns the status. */
int demo_step(demo_state *state, const demo_real *y, demo_real *u);
#endif

/* The same at the time t. A controller that depends on time, or has a memory, has only this form
   unless it has a sample period. */
int demo_step_at(demo_state *state, demo_real t, const demo_real *y, demo_real *u);

/* Steer to the whole state r from the next step on. It then moves at `rate`, which may be NULL.
   With NULL, a fixed gain is designed again at r. Returns the status; if that has
   DEMO_BAD_SET_POINT, nothing has changed. */
int demo_set_point(demo_state *state, const demo_real *r, const demo_real *rate);

/* Say what was sent to the plant in place of the last input; before the first step, what acts so
   far. Returns 0, or DEMO_BAD_READING if it is not finite and was ignored. */
int demo_applied(demo_state *state, const demo_real *u);

#if DEMO_ESTIMATES
/* The observer's estimate at the last step: DEMO_STATES numbers. */
const demo_real *demo_estimate(const demo_state *state);
#endif

#ifdef __cplusplus
}
#endif
#endif
