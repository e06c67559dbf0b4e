/* Optimality and infeasibility, both read from the multipliers.
 *
 * Every feasible w has z' (G w - h) <= 0. Where that sum is positive at the iterate, and the inputs cannot
 * lower it to zero, no w is feasible. A solve that is only stuck proves nothing of the kind.
 */
#include <math.h>

#include "solver.h"

/* Carry base + G' z back to the inputs, and return its squared norm in the inverse of the last Hessian. */
SH_INLINE double dual_residual(sh_solver *solver, const double *base, int n, int m)
{
    rows_gradient(solver, base, solver->z);
    FOR_CONES (cone, solver) cone_add_gradient(solver, cone, cone->z, n, PADDED(n + m));
    return riccati_backward(solver, n, m);
}

/* z' (G w + s - h) */
static double priced_residual(const sh_solver *solver)
{
    double sum = dot(solver->z, solver->residual, solver->count);
    FOR_CONES (cone, solver) sum += cone_dot(cone->z, cone->residual, STATES(solver));
    return solver->unmet * sum;
}

/* How much the variables can lower the sum: the bounded ones in all, and the others for each unit moved. */
typedef struct {
    double bounded, unbounded;
} sh_relief;

static void add_relief(sh_relief *relief, double slope, const sh_polytope *region, int i, double value)
{
    const double range = larger(region->upper[i] - value, value - region->lower[i]);
    if (range < 1e3)
        relief->bounded += fabs(slope) * range;
    else
        relief->unbounded += fabs(slope);
}

/* Return a distance from the iterate within which no point is feasible: infinite if none is, 0 if unknown. */
static double infeasible_distance(sh_solver *solver, double gap)
{
    const int n = STATES(solver), m = INPUTS(solver), stride = STRIDE(solver);
    const double sum = priced_residual(solver) - gap;
    sh_relief relief = {0.0, 0.0};
    if (!(sum > 0.0)) return 0.0;
    fill(solver->gradient, 0.0, variable_count(solver));
    dual_residual(solver, solver->gradient, n, m);
    for (int k = 0; k < solver->horizon; k++) {
        const sh_stage *stage = &solver->stages[k];
        const double *w = solver->w + k * stride;
        for (int input = 0; input < m; input++) {
            /* The sum is linear in this input's departure from its feedback law. */
            const double slope = solver->feedforward[k * m + input] / solver->inverse_pivots[k * m + input];
            const double *gains = solver->gains + (k * m + input) * stride;
            add_relief(&relief, slope, stage->input, input, w[n + input]);
            for (int j = 0; j < input; j++)
                add_relief(&relief, slope * gains[n + j], stage->input, j, w[n + j]);
            for (int j = 0; k > 0 && j < n; j++)
                add_relief(&relief, slope * gains[j], stage[-1].state, j, w[j - stride]);
        }
    }
    /* Half of the sum is kept in hand against rounding. */
    const double left = 0.5 * sum - relief.bounded;
    if (!(left > 0.0)) return 0.0;
    return relief.unbounded > 0.0 ? left / relief.unbounded : HUGE_VAL;
}
