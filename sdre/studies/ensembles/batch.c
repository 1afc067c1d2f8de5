/* The runs of a batch, one after another, each judged as in convergence.py and member.py. */

/* The places of the verdicts in OUTCOMES. */
enum { CONVERGED, DIVERGED, STUCK, UNDECIDED };
/* A result is the verdict, its time, the share of the error that remains, the cost, the figures,
   the state at t_final, and the state at the verdict. */
enum { COST = 3, FINAL_STATE = 8, RESULT = FINAL_STATE + 2 * NP };
enum { UNSET, SET, BEGUN };

/* The sizes for the tolerances are this share of a guess that does not know the start's direction.
   Too small a size only costs steps. */
#define CAUTION 0.1
/* A run that starts at its target is taken to move by this share of the sizes. */
#define AT_REST 1e-6

/* What ConvergenceTest follows. */
typedef struct {
    real bound, error, peak, largest_state, outside, start[NY], place[NY], way, moved, marked;
} demo_test;

typedef struct {
    /* The sizes w of the test, and those that the whole loop gets from a deviation of w. */
    real sizes[NY], driven[NL], tolerance[NY], band, rounding, growth;
    /* How far each state has to go, whatever the start. */
    real excursion[NP];
    int has_end, watches_gain, phase;
    const real *starts, *parameters;
    real *results;
    long long count, index;
    demo_test test;
} demo_batch;

static void demo_set_member(demo_batch *b, demo_run *r, const demo_run *blank)
{
    real level = 0, first = demo_larger(1, demo_largest(NY, b->tolerance)), excursion[NL] = {0};
    *r = *blank;
    demo_copy(NP, r->now.x, b->starts + b->index * NP);
    demo_copy(DEMO_PARAMETERS, r->parameters, b->parameters + b->index * DEMO_PARAMETERS);
    EACH(i, NP) {
        excursion[i] = demo_larger(ABS(r->now.x[i] - r->origin[i]), b->excursion[i]);
        level = demo_larger(level, excursion[i] / b->driven[i]);
    }
    EACH(i, NY)
        first = demo_larger(first, demo_larger(excursion[i], ABS(r->origin[i])) / b->sizes[i]);
    EACH(i, NL) {
        const real size = b->driven[i] * (level > 0 ? level : AT_REST);
        r->sizes[i] = demo_larger(excursion[i], CAUTION * size);
        if (i < NP) r->scale = demo_larger(r->scale, demo_larger(size, ABS(r->origin[i])));
    }
    memset(&b->test, 0, sizeof b->test);
    b->test.bound = b->growth * first, b->test.outside = -INFINITY;
}

/* Take note of the start, or of the end of a step. */
static void demo_observe_member(demo_batch *b, demo_run *r)
{
    demo_test *test = &b->test;
    real place[NY], rounding, band, still, moved = 0;
    demo_tracking_error(r, r->now.t, r->now.x, place);
    EACH(i, NY) {
        place[i] /= b->sizes[i];
        test->largest_state = demo_larger(test->largest_state, ABS(r->now.x[i]) / b->sizes[i]);
    }
    test->error = demo_largest(NY, place), test->peak = demo_larger(test->peak, test->error);
    rounding = demo_larger(b->rounding * test->largest_state, DEMO_NEGLIGIBLE_MOVE);
    band = demo_larger(b->band * test->peak, rounding);
    if (r->now.t == 0) demo_copy(NY, test->start, place), demo_copy(NY, test->place, place);
    EACH(i, NY) {
        if (ABS(place[i]) > demo_larger(band, b->tolerance[i])) test->outside = r->now.t;
        test->way = demo_larger(test->way, ABS(place[i] - test->start[i]));
        moved = demo_larger(moved, ABS(place[i] - test->place[i]));
    }
    still = demo_smaller(DEMO_REST_OF_WAY * test->way, DEMO_REST_OF_ERROR * test->error);
    if (moved > demo_larger(still, rounding))
        test->moved = r->now.t, demo_copy(NY, test->place, place);
}

/* Whether the run creeps up to a state that cannot be stabilised, as RunawayGainMonitor tells. */
static int demo_runs_away(demo_batch *b, const demo_run *r, real t_final)
{
    const real covered = r->now.t - b->test.marked;
    if (!b->watches_gain || r->step_count % DEMO_SLIDING_STEPS) return 0;
    b->test.marked = r->now.t;
    return covered * DEMO_STALL_STEPS < DEMO_DOUBTFUL_SHARE * t_final * DEMO_SLIDING_STEPS &&
           r->gain_runs_away;
}

/* The verdict after a step, or -1 if there is none yet. At t_final it keeps the numbers. */
static int demo_judge_member(demo_batch *b, demo_run *r, real t_final, real *result)
{
    const real t = r->now.t;
    const int has_converged = t - b->test.outside >= DEMO_DWELL * t_final;
    if (b->test.error > b->test.bound) return DIVERGED;
    if (t == t_final) {
        result[COST] = r->now.x[NL];
        demo_run_figures(r, result + COST + 1), demo_copy(NP, result + FINAL_STATE, r->now.x);
        if (!b->has_end) r->t_final *= DEMO_HORIZONS;
    }
    if (t >= t_final && has_converged) return CONVERGED;
    return t < r->t_final ? -1 : b->test.moved <= DEMO_REST_SINCE * t ? STUCK : UNDECIDED;
}

/* Go on for about so many evaluations. Any reason to stop but FINISHED concerns the run `index`. */
int demo_batch_advance(demo_batch *b, demo_run *r, const demo_run *blank, int evaluations)
{
    while (b->index < b->count) {
        real *result = b->results + b->index * RESULT;
        int stop, verdict;
        if (evaluations <= 0) return RUNNING;
        if (b->phase == UNSET) demo_set_member(b, r, blank), b->phase = SET;
        if (b->phase == SET) {
            if ((stop = demo_run_begin(r))) return stop;
            demo_observe_member(b, r), b->phase = BEGUN;
        }
        const long long steps = r->step_count, before = r->evaluations;
        if ((stop = demo_attempt(r))) return stop;
        evaluations -= (int)(r->evaluations - before);
        if (r->step_count == steps) continue;
        demo_observe_member(b, r);
        if ((verdict = demo_judge_member(b, r, blank->t_final, result)) >= 0) {
            result[0] = verdict, result[1] = r->now.t, result[2] = b->test.error / b->test.peak;
            demo_copy(NP, result + FINAL_STATE + NP, r->now.x);
            b->index++, b->phase = UNSET;
        } else if (demo_runs_away(b, r, blank->t_final)) return RUNS_AWAY;
    }
    return FINISHED;
}
