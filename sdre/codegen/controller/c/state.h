/* What the controller remembers. A caller needs only the type demo_state, and none of its members.
   Matrices are stored by rows. */

typedef demo_regulator_real demo_real;

/* C has no empty arrays. */
#define DEMO_SOME(count) ((count) > 0 ? (count) : 1)
#define DEMO_DESIGNED (DEMO_STATES + DEMO_INTEGRALS)

/* The state to be in, its rate, and the input that keeps the plant there. */
typedef struct {
    demo_real y[DEMO_STATES], rate[DEMO_STATES], u[DEMO_INPUTS];
} demo_target;

/* The target never changes; or it moves at its rate; or it follows the exported path. */
enum { DEMO_REST, DEMO_RAMP, DEMO_PATH };

typedef struct {
    demo_target target;
    demo_real low[DEMO_INPUTS], high[DEMO_INPUTS], first_estimate[DEMO_SOME(DEMO_ESTIMATES)];
    demo_real goal, limit; /* The error in X to aim at, and to accept. */
    demo_real end;         /* Nothing is predicted beyond this time. */
    int motion, has_first_estimate, fixed_gain, hold_gain;
} demo_options;

/* All that one sample leaves for the next. */
typedef struct {
    demo_real u[DEMO_INPUTS], wanted[DEMO_INPUTS]; /* After and before the limits. */
    demo_real state[DEMO_SOME(DEMO_ESTIMATES + DEMO_INTEGRALS)]; /* Estimate, then integrals. */
    demo_real integrand[DEMO_SOME(DEMO_INTEGRALS)], elapsed;
    /* For each input on its way, oldest first: the time until it arrives, and the input. */
    demo_real queue[DEMO_SOME(DEMO_QUEUE)][1 + DEMO_INPUTS];
    /* What missing readings have added to the covariance. */
    demo_real excess[DEMO_SOME(DEMO_ESTIMATES * DEMO_ESTIMATES)];
    /* Each sensor's last residual, and how many samples it has missed since. */
    demo_real residuals[2][DEMO_READINGS];
    int has_input, has_acted, queued, has_excess;
} demo_sample;

/* What is known of the last good solution of a Riccati equation. */
typedef struct {
    demo_real first_size, residual, error;
    int exists, is_current, status;
} demo_record;

typedef struct {
    demo_options options;
    demo_sample last;
    /* The time is `start` and `count` periods. A ramp has moved for the time `age`. */
    demo_real t, start, age;
    long long count;
    int has_time, has_new_ramp;
    /* The plant's equation, divided by its mass matrix. A frozen one is not evaluated again. */
    demo_real A[DEMO_STATES * DEMO_STATES], B[DEMO_STATES * DEMO_INPUTS];
    demo_real Q[DEMO_STATES * DEMO_STATES], R[DEMO_INPUTS * DEMO_INPUTS];
    demo_real S[DEMO_STATES * DEMO_INPUTS], frozen_at;
    int is_frozen;
    /* The last good gain, with the time, the state and the feed-forward that it belongs to. */
    demo_real K[DEMO_INPUTS * DEMO_DESIGNED], X[DEMO_DESIGNED * DEMO_DESIGNED];
    demo_real solved_t, solved_y[DEMO_STATES], solved_u[DEMO_INPUTS];
    demo_record gain, covariance;
    long long held_gains;
    demo_regulator_solver regulator;
#if DEMO_ESTIMATES
    demo_real C[DEMO_READINGS * DEMO_STATES], P[DEMO_STATES * DEMO_STATES];
    demo_filter_solver filter;
#endif
    demo_real work[DEMO_SOME(DEMO_WORK)];
} demo_state;
