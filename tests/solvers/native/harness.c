/* Solve the equations on standard input one after the other, and write what comes of each.
   It follows the solver's source. All numbers are of the solver's type. */

#include <stdio.h>
#include <stdlib.h>

static riccati_real *take(int count)
{
    riccati_real *values = malloc((size_t)count * sizeof *values);
    if (fread(values, sizeof *values, (size_t)count, stdin) != (size_t)count) exit(2);
    return values;
}

int main(int count, char **words)
{
    int n = atoi(words[1]), m = atoi(words[2]), equations = atoi(words[count - 1]);
    size_t item = sizeof(riccati_real);
#ifdef RICCATI_STATES
    riccati_solver *s = malloc(sizeof *s);
#else
    riccati_solver *s = malloc(sizeof *s + (size_t)RICCATI_DATA(n, m) * item);
#endif
    riccati_real *K = calloc((size_t)(m * n), item), *X = calloc((size_t)(n * n), item);
    riccati_real *work = malloc((size_t)RICCATI_HELD_WORK(n, m) * item);
    s->n = n, s->m = m;
    riccati_init(s);
    while (equations--) {
        /* The period is 0 in continuous time, and -1 for a plant that is discrete already. */
        riccati_real *how = take(2), *A = take(n * n), *B = take(n * m), *Q = take(n * n);
        riccati_real *R = take(m * m), *S = take(n * m), report[4];
        int status, has_S = 0;
        RICCATI_EACH(j, n * m) has_S |= S[j] != 0;
        if (how[0] == 0) status = riccati_continuous(s, A, B, Q, R, has_S ? S : NULL, K);
        else if (how[0] < 0) status = riccati_discrete(s, A, B, Q, R, has_S ? S : NULL, K);
        else status = riccati_held(s, A, B, Q, R, has_S ? S : NULL, how[0], (int)how[1], K, work);
        riccati_solution(s, X);
        report[0] = (riccati_real)status, report[1] = s->error;
        report[2] = (riccati_real)s->cold_starts, report[3] = (riccati_real)s->factorisations;
        fwrite(report, item, 4, stdout), fwrite(K, item, (size_t)(m * n), stdout);
        fwrite(X, item, (size_t)(n * n), stdout);
        free(how), free(A), free(B), free(Q), free(R), free(S);
    }
    free(s), free(K), free(X), free(work);
    return 0;
}
