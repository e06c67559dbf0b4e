#define FAR 1e6
SH_INLINE double stationarity(sh_solver *solver, const double *base, int n, int m)
{
    rows_gradient(solver, base, solver->z);
    FOR_CONES(cone, solver) cone_add_gradient(solver, cone, cone->z, n, PADDED(n + m));
    return riccati_backward(solver, n, m);
}

static double weighted_residual(const sh_solver *solver)
{
    double sum = dot(solver->z, solver->residual, solver->count);
    FOR_CONES(cone, solver) sum += cone_dot(cone->z, cone->residual, STATES(solver));
    return solver->unmet * sum;
}

static double reach(const sh_polytope *region, int i, double value)
{
    return smaller(larger(region->upper[i] - value, value - region->lower[i]), FAR);
}

static double infeasibility_ratio(sh_solver *solver, double gap)
{
    const int n = STATES(solver), m = INPUTS(solver), stride = STRIDE(solver);
    const double violation = weighted_residual(solver) - gap;
    double mendable = 0.0;
    if (!(violation > 0.0)) return 0.0;
    fill(solver->gradient, 0.0, variable_count(solver));
    stationarity(solver, solver->gradient, n, m);
    for (int k = 0; k < solver->horizon; k++) {
        const double *w = solver->w + k * stride;
        for (int input = 0; input < m; input++) {
            const double *gains = solver->gains + (k * m + input) * stride;
            double range = reach(solver->stages[k].input, input, w[n + input]);
            for (int j = 0; j < input; j++) range += fabs(gains[n + j]) * reach(solver->stages[k].input, j, w[n + j]);
            for (int j = 0; k > 0 && j < n; j++)
                range += fabs(gains[j]) * reach(solver->stages[k - 1].state, j, w[j - stride]);
            mendable += range * fabs(solver->feedforward[k * m + input] / solver->inverse_pivots[k * m + input]);
        }
    }
    return violation / mendable;
}

