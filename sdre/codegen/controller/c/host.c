/* What Python calls. The arguments lie beside the state, since each one passed costs time. */

typedef struct {
    demo_state s;
    real reading[NR], u[NU], applied[NU], span;
    real state[DEMO_SOME(NE + NZ)], rate[DEMO_SOME(NE + NZ)];
    int has_applied;
} demo_host;

static int demo_host_law(demo_host *h, real *rate)
{
    const real *applied = h->has_applied ? h->applied : NULL;
    return demo_law(&h->s, h->s.t, h->reading, h->state, applied, h->u, rate);
}

int demo_host_input(demo_host *h) { return demo_host_law(h, NULL); }

int demo_host_rate(demo_host *h) { return demo_host_law(h, h->rate); }

int demo_host_carry(demo_host *h) { return demo_carry(&h->s, h->span); }

int demo_host_take(demo_host *h) { return demo_take(&h->s, h->reading, h->span, 0); }

int demo_host_applied(demo_host *h) { return demo_applied(&h->s, h->applied); }
