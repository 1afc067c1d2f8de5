/* A plant under the controller, as an ODE for its state, the controller state and the cost. */

#include <stddef.h>
#include <time.h>

/* The true plant's states, the loop's, and those with the cost. An input that is held leaves the
   controller state to the controller. */
enum { NP = DEMO_PLANT_STATES, NL = NP + (DEMO_IS_SAMPLED ? 0 : NE + NZ), NV = NL + 1 };

/* Why the C returns to Python, as `Stop` in program.py. */
enum { RUNNING, FINISHED, DOUBTFUL, NEEDS_NOISE };
enum { FAILED = 4, BLEW_UP, SHRANK, SLIDING, STALLED, RUNS_AWAY };

typedef struct {
    real t, x[NV], rate[NV], u[NU];
} demo_point;

/* One step, as a polynomial in its share. See demo_interpolate. */
typedef struct {
    real t, span, terms[5][NV];
} demo_piece;

/* All that Python needs to repeat an evaluation, or the sample of this number, after `last`. */
typedef struct {
    real t, x[NV], last_t;
    demo_sample last;
    long long sample;
    int status;
} demo_fault;

/* Rows that Python reads and then drops. */
typedef struct {
    real *rows;
    long long count;
} demo_log;

typedef struct {
    demo_state s;
    /* What Python sets. With no `atol`, the tolerance follows `sizes`. */
    real t_final, rtol, atol, origin[NV], sizes[NL], scale;
    real push[NP], parameters[DEMO_SOME(DEMO_PARAMETERS)];
    int is_controlled, is_implicit, may_switch;
    /* Each stretch ends at a stop, the last at infinity, and has a longest step. */
    const real *stops, *longest;
    /* The sensors' noise, with NaN for a gap, from the sample `first_noisy` up to `last_noisy`. */
    const real *noise;
    long long first_noisy, last_noisy;
    /* A run with `times` is recorded: at those times in `samples`, and in logs of so many rows. */
    const real *times;
    demo_log samples, steps, holds, solves;
    long long sample_count, log_rows;

    /* Functions of time are evaluated only up to `until`, since they may jump just after. */
    demo_point now;
    demo_piece piece;
    real end, until, step, held[NU], asked[NU], sides[NU], largest_input[NU];
    long long stretch, taken, evaluations, controls;
    real seconds;
    int is_smooth, was_rejected, stiffness, doubted;
    demo_fault failure, doubt;

    /* Each entry's largest distance from the origin, its integral, and the absolute tolerance. */
    real peaks[NL], areas[NL], tolerances[NV], least_cost_rate;
    /* Radau's Jacobian, and its factors for the step `factored`. */
    real J[NV * NV], stages[9 * NV * NV], filter[NV * NV], factored;
    int stage_pivots[3 * NV], filter_pivots[NV], has_jacobian, is_jacobian_new;
    /* For the four figures. The error is squared. */
    real error_integral, largest_error, last_error, peak_input, saturated_time, unsettled_time;
    /* For telling a slow run from one that will never end. */
    real peak, tested_t, marked_t, marked_peak;
    long long step_count;
    int slides;
    /* Where the gain was last solved, or began to run away. Python can still solve there. */
    real watched_t, watched_y[NY];
    int gain_runs_away;
} demo_run;

static real demo_smaller(real a, real b) { return a < b ? a : b; }

static real demo_clock(const demo_run *r)
{
    if (!r->times) return 0;
#ifdef CLOCK_MONOTONIC
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (real)now.tv_sec + 1e-9 * (real)now.tv_nsec;
#else
    return (real)clock() / CLOCKS_PER_SEC;
#endif
}

/* A new row that begins with t, or NULL if nothing is recorded. */
static real *demo_new_row(const demo_run *r, demo_log *log, int width, real t)
{
    if (!r->times || log->count == r->log_rows) return NULL;
    log->rows[log->count * width] = t;
    return log->rows + log->count++ * width;
}

/* Count a control, and log its solve unless the gain is an old one. */
static void demo_note_control(demo_run *r, real t, real started, int was_constant)
{
    const real seconds = demo_clock(r) - started;
    real *row = was_constant || !r->s.gain.is_current ? NULL : demo_new_row(r, &r->solves, 4, t);
    r->controls++, r->seconds += seconds;
    if (row) row[1] = seconds, row[2] = r->s.gain.residual, row[3] = r->s.regulator.steps;
}

/* Keep the place of a failure, or of the first doubt of its kind. Returns whether it failed. */
static int demo_note_status(
    demo_run *r, int status, real t, const real *x, long long sample, const demo_sample *last,
    real last_t)
{
    const int has_failed = (status & DEMO_FAILED) != 0;
    if (has_failed || (status & ~(r->doubted | DEMO_HELD) && !r->doubt.status)) {
        demo_fault *fault = has_failed ? &r->failure : &r->doubt;
        fault->status = status, fault->t = t, fault->sample = sample;
        fault->last = *last, fault->last_t = last_t;
        demo_copy(NV, fault->x, x);
    }
    return has_failed;
}

static void demo_measure(const real *y, real *reading)
{
#if !DEMO_ESTIMATES
    demo_copy(NY, reading, y);
#elif DEMO_HAS_NONLINEAR_SENSORS
    demo_sensors(y, reading);
#else
    demo_apply(NR, NY, reading, demo_sensor_matrix, y);
#endif
}

#if !DEMO_IS_SAMPLED
/* The input, and the rate of the controller state. Rate limits count from the step's start. */
static int demo_control(demo_run *r, real t, const real *x, real *rate, real *u)
{
    const real started = demo_clock(r);
    const int was_constant = r->s.is_frozen && r->s.gain.is_current;
    real reading[NR], *own = NL > NP ? rate + NP : NULL;
    int status;
    demo_measure(x, reading);
    status = demo_law(&r->s, t, reading, x + NP, NULL, u, own);
#if DEMO_HAS_RATE_LIMITS
    const real span = demo_larger(t - r->now.t, 0), *before = r->now.u;
    int is_cut = 0;
    EACH(k, status & DEMO_FAILED ? 0 : NU) {
        r->asked[k] = u[k];
        u[k] = demo_clipped(u[k], before[k] + span * demo_fall[k], before[k] + span * demo_rise[k]);
        is_cut |= u[k] != r->asked[k];
    }
    if (is_cut && own) status = demo_law(&r->s, t, reading, x + NP, u, r->asked, own);
#endif
    demo_note_control(r, t, started, was_constant);
    return status;
}
#endif

/* Fill in the input and the rate of a point. Returns whether that failed. */
static int demo_evaluate(demo_run *r, demo_point *p)
{
    const real t = demo_smaller(p->t, r->until), sampled = r->s.t;
    real point[NY], error[NY], effort[NU];
    demo_target target;
    int status;
    r->evaluations++, r->s.t = t;
    status = demo_target_at(&r->s, 0, &target);
    demo_clear(NV, p->rate), demo_copy(NU, p->u, r->held);
#if !DEMO_IS_SAMPLED
    if (r->is_controlled) status |= demo_control(r, t, p->x, p->rate, p->u);
#endif
    r->s.t = sampled;
    if (!(status & DEMO_FAILED)) {
        demo_true_rate(&t, p->x, p->u, r->parameters, p->rate);
        EACH(i, NP) p->rate[i] += r->push[i];
        demo_nearest(point, p->x, target.y);
        EACH(i, NY) error[i] = point[i] - target.y[i];
        EACH(k, NU) effort[k] = r->is_controlled ? p->u[k] - target.u[k] : 0;
        demo_cost_rate(&t, point, error, effort, p->rate + NL);
        if (!demo_is_finite(NV, p->rate)) status |= DEMO_BAD_MODEL;
    }
    return status && demo_note_status(r, status, t, p->x, -1, &r->s.last, sampled);
}

#if DEMO_IS_SAMPLED
/* Measure, and let the controller act. Returns a reason to stop, if there is one. */
static int demo_take_sample(demo_run *r)
{
    const demo_sample last = r->s.last;
    const real last_t = r->s.t, t = demo_instant((real)r->taken * DEMO_PERIOD);
    const real started = demo_clock(r);
    const int was_constant = r->s.is_frozen && r->s.gain.is_current;
    real reading[NR], u[NU];
    int status;
    if (r->noise && r->taken >= r->last_noisy) return NEEDS_NOISE;
    demo_measure(r->now.x, reading);
    EACH(i, r->noise ? NR : 0) reading[i] += r->noise[(r->taken - r->first_noisy) * NR + i];
    status = demo_advance(&r->s, t, r->taken ? DEMO_PERIOD : 0, reading, u);
    demo_note_control(r, t, started, was_constant);
    return demo_note_status(r, status, t, r->now.x, r->taken++, &last, last_t) ? FAILED : RUNNING;
}

/* Take a sample if one is due, apply the input that has arrived, and end the stretch at the next
   of either. Returns a reason to stop, if there is one. */
static int demo_hold_input(demo_run *r)
{
    const int stop = r->now.t >= (real)r->taken * DEMO_PERIOD ? demo_take_sample(r) : RUNNING;
    const real next = (real)r->taken * DEMO_PERIOD;
    if (stop) return stop;
    if (next < r->t_final * (1 - DEMO_INSTANT)) r->end = demo_smaller(r->end, next);
#if DEMO_QUEUE
    const real whole = r->end - r->s.t;
    real span = whole;
    const real *u = demo_acting(&r->s.last, r->now.t - r->s.t + DEMO_INSTANT * r->now.t, &span);
    if (span < whole) r->end = r->s.t + span;
#else
    const real *u = r->s.last.u;
#endif
    if (!r->step_count || memcmp(u, r->held, sizeof r->held)) {
        real *row = demo_new_row(r, &r->holds, 1 + NU, r->now.t);
        if (row) demo_copy(NU, row + 1, u);
    }
    demo_copy(NU, r->held, u);
    return RUNNING;
}
#endif

/* The state at a time within a step, or just beyond it. */
static void demo_interpolate(const demo_piece *piece, real t, real *x)
{
    const real share = (t - piece->t) / piece->span, rest = 1 - share;
    const real(*c)[NV] = piece->terms;
    EACH(i, NV)
        x[i] = c[0][i] + share * (c[1][i] + rest * (c[2][i] + share * (c[3][i] + rest * c[4][i])));
}

static int demo_evaluate_within(demo_run *r, const demo_piece *piece, real t, demo_point *p)
{
    p->t = t;
    demo_interpolate(piece, t, p->x);
    return demo_evaluate(r, p);
}

/* The distance of the model's states from the set-point, with angles modulo a turn. */
static void demo_tracking_error(demo_run *r, real t, const real *y, real *error)
{
    const real sampled = r->s.t;
    demo_target target;
    r->s.t = demo_smaller(t, r->until);
    demo_set_point_at(&r->s, 0, &target), demo_nearest(error, y, target.y);
    r->s.t = sampled;
    EACH(i, NY) error[i] -= target.y[i];
}
