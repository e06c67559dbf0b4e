/* From the chosen plan to what a step returns. */
#include "controller.h"

/* An input within this share of the check's slack of a bound is saturated, and is returned as the very bound.
 */
#define SATURATED_SHARE 0.1

/* Turn a plan for the nominal state into the one that the plant is expected to follow. Return whether its
 * input needed no clipping. */
static int follow_nominal_plan(sh_controller *controller)
{
    const sh_problem *problem = PROBLEM(controller);
    const int n = STATES(problem), m = INPUTS(problem), p = TABLES(controller)->sizes.p;
    double *off = controller->scratch[1], *next = controller->scratch[2], *plan = controller->plan;
    first_deviation(controller, off);
    for (int k = 0;; k = next_costed(controller, k)) {
        add_multiple(plan + k * STRIDE(problem), 1.0, off, n + m);
        if (k == problem->horizon) break;
        const sh_map *dynamics = edge_at(controller, k)->dynamics;
        fill(next, 0.0, STRIDE(problem));
        combine(next, NULL, off, n + m, dynamics->columns, n);
        for (int j = 0; j < p; j++)
            if (isnan(forecast_at(controller, k)[j]) && !isnan(full_forecast_at(controller, k)[j]))
                add_multiple(next, full_forecast_at(controller, k)[j], dynamics->disturbance + j * PADDED(n),
                             n);
        copy(off, next, STRIDE(problem));
        const int following = next_costed(controller, k);
        if (following == problem->horizon) continue;
        feed_back(off, edge_at(controller, following)->feedback, n, m);
        feed_forward(controller, following, off);
    }
    for (int i = 0; i < n; i++) plan[i] = controller->scaled_estimate[i];
    copy(off, plan, n + m);
    make_admissible(controller, edge_at(controller, 0), plan);
    add_multiple(off, -1.0, plan, n + m);
    return largest_magnitude(off, n + m) <= proved_tolerance(TABLES(controller)) + coarseness(controller);
}

/* Write the physical input, clipped against rounding. `unchanged` is the wanted one, if that passed. */
static void write_input(sh_controller *controller, const double *unchanged, int checked)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    const double *bounds = hard_limits(controller).bounds;
    const sh_edge_table *edge = edge_at(controller, 0);
    for (int i = 0; i < edge->inputs; i++) {
        const int previous = (int)TABLES(controller)->previous_state[i];
        double value = edge->shift[i] + edge->scale[i] * controller->plan[STATES(PROBLEM(controller)) + i];
        /* A saturated input is the very bound. */
        const double rounding = SATURATED_SHARE * TABLES(controller)->check_slack * edge->scale[i];
        value = value > edge->greatest[i] - rounding ? edge->greatest[i]
                : value < edge->least[i] + rounding  ? edge->least[i]
                                                     : value;
        if (unchanged && i < edge->own_inputs) value = unchanged[i];
        for (int r = 0; checked && i < sizes->inputs && r < sizes->bounded; r++)
            if (TABLES(controller)->moving.quantities[r] == sizes->states + i)
                value = smaller(larger(value, -bounds[sizes->bounded + r]), bounds[r]);
        if (previous >= 0) {
            const double before = controller->estimate.state[previous];
            value = larger(before + edge->least_change[i], smaller(before + edge->greatest_change[i], value));
        }
        controller->input[i] = smaller(larger(value, edge->least[i]), edge->greatest[i]);
    }
}

SH_API int sh_predict(const sh_controller *controller, double *state, double *measurements)
{
    const sh_edge_table *edge = edge_at(controller, 0);
    const sh_mode_table *next = mode_at(controller, 1);
    const int n = STATES(PROBLEM(controller));
    double *x = controller->scratch[0];
    combine(x, edge->dynamics->offset, controller->estimate.stage, n + INPUTS(PROBLEM(controller)),
            edge->dynamics->columns, n);
    add_forecast(x, edge->dynamics->disturbance, full_forecast_at(controller, 0), TABLES(controller)->sizes.p,
                 n);
    for (int i = 0; i < n; i++) x[i] = next->shift[i] + next->scale[i] * x[i];
    for (int i = 0; i < next->dimension; i++) state[i] = x[i];
    for (int i = 0; i < TABLES(controller)->sizes.measurements; i++)
        measurements[i] = plain_dot(TABLES(controller)->observer.matrix + i * PADDED(n), x, n);
    return edge->target;
}
