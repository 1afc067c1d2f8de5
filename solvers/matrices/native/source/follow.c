/* The warm start of the dense solver, on the Riccati solver with its size chosen at run time. */

#include <stdint.h>

#define RICCATI_SINGLE 0
#ifdef __AVX512F__
#define RICCATI_PADDING 8
#endif
#include "../riccati/state.h"

#include "../riccati/matrices.h"
#include "../riccati/newton.h"
#include "../riccati/start.h"
#include "../riccati/solve.h"

/* A vector that straddles two lines of the cache takes twice as long to load. */
enum { CACHE_LINE = 64 };

/* How many doubles `sdre_follow` works in. */
int sdre_follow_workspace(int n, int m)
{
    return RICCATI_DATA(n, m) + (int)((sizeof(riccati_solver) + CACHE_LINE) / sizeof(double));
}

/* The Frobenius norm of a matrix like X, in the caller's states. */
static double unscaled_norm(const riccati_solver *s, const double *matrix)
{
    double sum = 0;
    RICCATI_EACH(i, s->n)
        RICCATI_EACH(j, s->n) {
            double entry = RICCATI_UNSCALE[i] * RICCATI_AT(matrix, i, j) * RICCATI_UNSCALE[j];
            sum += entry * entry;
        }
    return sqrt(sum);
}

/* Newton-Kleinman from `guess`, for F = BH. `out` takes X, then the residual relative to Q, and
   then the workspace. Returns the steps taken, or -1 unless X is certified to within `limit`. */
int sdre_follow(
    int n, int m, const double *A, const double *B, const double *H, const double *Q,
    const double *guess, double goal, double limit, double *out)
{
    riccati_equation given = {A, B, Q, NULL, NULL};
    char *space = (char *)(out + n * n + 1);
    riccati_solver *s = (riccati_solver *)(space + -((uintptr_t)space + sizeof *s) % CACHE_LINE);
    double aim = goal / RICCATI_RANGE, residual = 0, constant;
    s->n = n, s->m = m;
    riccati_init(s);
    s->limit = limit;
    RICCATI_EACH(i, n) {
        if (!(guess[i * n + i] > 0 && isfinite(guess[i * n + i]))) return -1;
        RICCATI_UNSCALE[i] = riccati_rough_root(guess[i * n + i]);
        RICCATI_SCALE[i] = 1 / RICCATI_UNSCALE[i], RICCATI_LEAST[i] = 1.0 / RICCATI_RANGE;
    }
    RICCATI_EACH(i, n) {
        RICCATI_EACH(j, n)
            RICCATI_AT(RICCATI_X, i, j) =
                RICCATI_SCALE[i] * (guess[i * n + j] + guess[j * n + i]) / 2 * RICCATI_SCALE[j];
        RICCATI_EACH(k, m) RICCATI_AT(RICCATI_H, k, i) = H[k * n + i] * RICCATI_UNSCALE[i];
    }
    RICCATI_EACH(k, m) RICCATI_INPUT_SCALE[k] = 1;
    riccati_load_plant(s, &given);
    constant = unscaled_norm(s, RICCATI_Q);
    /* The steps judge the residual by the terms, which may be far larger than Q. */
    RICCATI_EACH(pass, 2) {
        if (!riccati_refine(s, aim, RICCATI_WARM_STEPS)) return -1;
        residual = unscaled_norm(s, RICCATI_RESIDUAL) / constant;
        if (residual <= goal) break;
        aim = s->residual * goal / residual / 2;
    }
    if (!riccati_is_scaled(s) || riccati_certify(s) != RICCATI_OK) return -1;
    riccati_solution(s, out);
    out[n * n] = residual;
    return s->steps;
}
