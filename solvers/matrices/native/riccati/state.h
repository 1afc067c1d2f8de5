/* A solver of small Riccati equations, continuous and discrete: its types.

   Define RICCATI_SINGLE as 0 or 1 first. Define RICCATI_STATES and RICCATI_INPUTS to fix the sizes;
   without them, the sizes are those in the solver, which is followed by RICCATI_DATA(n, m) numbers.
 */

#if RICCATI_SINGLE
typedef float riccati_real;
#else
typedef double riccati_real;
#endif

enum {
    RICCATI_OK,         /* The gain is proved to stabilise, and X to be within `limit`. */
    RICCATI_INACCURATE, /* The gain is proved to stabilise, but rounding may exceed `limit`. */
    RICCATI_MARGINAL,   /* The strong solution: a closed-loop pole is on the stability boundary. */
    RICCATI_FAILED,     /* No solution was found. The plant may not be stabilisable. */
    RICCATI_BAD_INPUT   /* An entry is not finite, or R is not positive definite. */
};

/* Rows are padded with zeros to a multiple of this, where there are vector instructions. */
#ifndef RICCATI_PADDING
#if defined(__x86_64__) || defined(__aarch64__)
#define RICCATI_PADDING 4
#else
#define RICCATI_PADDING 1
#endif
#endif
#define RICCATI_PADDED(n) (((n) + RICCATI_PADDING - 1) / RICCATI_PADDING * RICCATI_PADDING)

/* So many powers of the closed loop are kept. More would cost memory, and speed up stiff loops. */
#define RICCATI_KEPT 7
/* Square matrices, thin ones with a row for each input, vectors, and what the inputs take. */
#define RICCATI_SQUARES (13 + RICCATI_KEPT)
#define RICCATI_DATA(n, m)                                                                         \
    ((RICCATI_SQUARES * (n) + 6 * (m) + 9) * RICCATI_PADDED(n) + (m) * ((m) + 1))

typedef struct {
    /* The error in X[i][j], relative to sqrt(X[i][i] X[j][j]), to aim at and to accept. */
    riccati_real goal, limit;
    /* The last solve's bound on that error, and its residual beside the equation's terms. */
    riccati_real error, residual;
    riccati_real shift, amplification;
    int n, m, is_discrete, is_warm, has_certificate, squarings, status;
    /* What the last solve took. */
    int steps, factorisations, cold_starts;
#ifdef RICCATI_STATES
    riccati_real data[RICCATI_DATA(RICCATI_STATES, RICCATI_INPUTS)];
#else
    riccati_real data[];
#endif
} riccati_solver;
