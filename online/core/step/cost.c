/* The physical cost, written into the solver's problem in each node's scaled variables. */
#include <string.h>

#include "controller.h"

/* The price of an excess over a late limit, over the cost's slope. It must outweigh the cost, yet leave that
 * some digits. */
#define EXCESS_PRICE 1e4

enum { FIRST_STAGE, MIDDLE_STAGE, LAST_STAGE, STAGE_KINDS };

SH_INLINE int kind_of(const sh_problem *problem, int k)
{
    return k == 0 ? FIRST_STAGE : k < problem->horizon ? MIDDLE_STAGE : LAST_STAGE;
}

SH_INLINE const sh_cost_view *view_at(const sh_controller *controller, int k)
{
    return k < PROBLEM(controller)->horizon ? edge_at(controller, k)->view : mode_at(controller, k)->view;
}

/* Whether node k sees the cost just as the one before does. Equal arrays are stored once. */
SH_INLINE int repeats_view(const sh_controller *controller, int k)
{
    if (in_backup(controller, k - 1)) return in_backup(controller, k);
    if (k < 2 || k == PROBLEM(controller)->horizon || in_backup(controller, k)) return 0;
    const sh_cost_view *view = view_at(controller, k), *before = view_at(controller, k - 1);
    return view->scale == before->scale && view->terms == before->terms && view->present == before->present;
}

SH_INLINE void mask_terms(double *to, const double *from, const double *mask, int terms)
{
    FOR_PACKS (i, terms) store(to + i, load(from + i) * load(mask + i));
}

/* The physical Hessians 2 Z' weight Z, over the terms that count at each kind of stage. */
static void prepare_cost(sh_controller *controller)
{
    const sh_cost_table *cost = &TABLES(controller)->cost;
    const int terms = TABLES(controller)->sizes.terms, stride = STRIDE(PROBLEM(controller));
    const int size = STATES(PROBLEM(controller)) + INPUTS(PROBLEM(controller));
    double *column = controller->terms[0], *pull = controller->terms[1];
    for (int kind = 0; kind < STAGE_KINDS; kind++) {
        const double *mask = cost->masks + kind * PADDED(terms);
        for (int i = 0; i < size; i++) {
            double *row = controller->curvatures + (kind * size + i) * stride;
            mask_terms(column, cost->columns + i * PADDED(terms), mask, terms);
            combine(pull, NULL, column, terms, controller->weight, terms);
            mask_terms(pull, pull, mask, terms);
            for (int j = 0; j < size; j++) row[j] = 2.0 * dot(cost->columns + j * PADDED(terms), pull, terms);
        }
    }
    controller->has_hessians = 0;
}

/* The default weights stand in for a cost, so they give way while prices are all that is asked for. */
static void drop_default_weights(sh_controller *controller, int dropped)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    const sh_weights *defaults = &TABLES(controller)->cost.weights;
    if (!controller->default_weights || dropped == controller->weights_dropped) return;
    for (int i = 0; i < sizes->terms * PADDED(sizes->terms); i++)
        controller->weight[i] = dropped ? 0.0 : defaults->weight[i];
    for (int i = 0; i < sizes->terminals * sizes->n * PADDED(sizes->n); i++)
        controller->terminal[i] = dropped ? 0.0 : defaults->terminal[i];
    controller->weights_dropped = dropped;
    prepare_cost(controller);
}

SH_INLINE const double *terminal_weight(const sh_controller *controller)
{
    const sh_problem *problem = PROBLEM(controller);
    return controller->terminal + (size_t)mode_at(controller, problem->horizon)->terminal_index *
                                      STATES(problem) * PADDED(STATES(problem));
}

static void pose_hessians(sh_controller *controller)
{
    sh_problem *problem = PROBLEM(controller);
    const int n = STATES(problem), size = n + INPUTS(problem), stride = STRIDE(problem);
    double *next = controller->hessians, least = HUGE_VAL;
    problem->curvature = 0.0;
    for (int k = 0; k <= problem->horizon; k++) {
        if (repeats_view(controller, k)) {
            problem->nodes[k].hessian = problem->nodes[k - 1].hessian;
            continue;
        }
        /* A backup trajectory has no cost. */
        const double *scale =
            in_backup(controller, k) ? controller->no_curvature : view_at(controller, k)->scale;
        problem->nodes[k].hessian = next;
        for (int i = 0; i < size; i++, next += stride) {
            copy(next, controller->curvatures + (kind_of(problem, k) * size + i) * stride, size);
            if (k == problem->horizon && i < n)
                add_multiple(next, 2.0, terminal_weight(controller) + i * PADDED(n), n);
            FOR_PACKS (j, size) store(next + j, load(next + j) * (scale[i] * load(scale + j)));
            problem->curvature = larger(problem->curvature, next[i]);
            if (next[i] > 0.0) least = smaller(least, next[i]);
        }
    }
    /* Without curvature, the slacks' high price would cost a solve its precision. */
    for (double *own = controller->hessians; has_moving_limits(controller) && own < next;
         own += size * stride)
        for (int i = first_slack(controller); i < first_slack(controller) + slack_count(controller); i++)
            own[i * (stride + 1)] = problem->curvature;
    problem->least_curvature = least < HUGE_VAL ? least : 0.0;
    controller->has_hessians = 1;
    controller->has_gradients = controller->solver.factored = 0;
}

/* Bring `held_drift`, the physical drift that a node's steady input holds, to stage k. It takes a forecast at
 * its average, since a steady input suits only a load that lasts. Return whether it changed. */
static int advance_held_drift(sh_controller *controller, int k)
{
    const sh_edge_table *edge = edge_at(controller, k);
    const int n = STATES(PROBLEM(controller));
    double *drift = controller->scratch[0];
    fill(drift, 0.0, n);
    add_expected_load(controller, edge, full_forecast_at(controller, k), controller->average_load, NULL);
    add_expected_load(controller, edge, NULL, controller->average_load, drift);
    for (int i = 0; i < n; i++)
        drift[i] = controller->estimate.drift[i] + mode_at(controller, k + 1)->scale[i] * drift[i];
    const int changed = !same_values(drift, controller->held_drift, n);
    copy(controller->held_drift, drift, n);
    return changed;
}

/* Give node k's terms the entries of its instant. */
static void write_by_name(const sh_controller *controller, const sh_sequence *sequences, int k, double *terms)
{
    const sh_tables *tables = TABLES(controller);
    const int instant = instant_of(controller, k);
    for (int i = 0; sequences && i < quantity_count(&tables->sizes); i++)
        if (sequences[i].count)
            terms[i] = entry_of(sequences[i], instant - (k && tables->moving.starts_now[i] == 0.0));
}

static int names_any(const sh_controller *controller, const sh_sequence *sequences)
{
    for (int i = 0; sequences && i < quantity_count(&TABLES(controller)->sizes); i++)
        if (sequences[i].count) return 1;
    return 0;
}

/* Write node k's reference for the terms, and in `steady` the physical (x, u) at equilibrium that suits it.
 */
static void node_reference(const sh_controller *controller, const sh_request *request, int k,
                           double *reference, double *steady)
{
    const sh_tables *tables = TABLES(controller);
    const sh_problem *problem = PROBLEM(controller);
    const int n = STATES(problem), size = n + INPUTS(problem), terms = tables->sizes.terms;
    const int states = tables->sizes.states,
              stage = request->reference_per_stage && k ? instant_of(controller, k) - 1 : 0;
    copy(reference, controller->reference, terms);
    for (int i = 0; request->reference && i < states; i++)
        reference[i] = request->reference[stage * states + i];
    write_by_name(controller, request->references, k, reference);
    for (int i = 0; WANTED(request) && i < edge_at(controller, 0)->own_inputs; i++)
        reference[states + i] = request->wanted[i];
    if (k < problem->horizon && !tables->cost.offset_free) return;

    const double *map = mode_at(controller, k)->steady;
    for (int i = 0; tables->cost.offset_free && i < n; i++)
        add_multiple(reference, -controller->estimate.bias[i], tables->cost.columns + i * PADDED(terms),
                     terms);
    combine(steady, map + terms * PADDED(size), reference, terms, map, size);
    if (!tables->cost.offset_free) return;
    combine(steady, steady, controller->held_drift, n, map + (terms + 1) * PADDED(size), size);
    for (int i = 0; i < tables->sizes.inputs; i++) reference[states + i] = steady[n + i];
}

/* Write a node's linear term, and return its constant one. */
static double pose_gradient(sh_controller *controller, const sh_request *request, int k)
{
    const sh_cost_table *cost = &TABLES(controller)->cost;
    const sh_problem *problem = PROBLEM(controller);
    const sh_cost_view *view = view_at(controller, k);
    const int n = STATES(problem), size = n + INPUTS(problem), terms = TABLES(controller)->sizes.terms;
    const double *mask = cost->masks + kind_of(problem, k) * PADDED(terms);
    double *error = controller->terms[0], *pull = controller->terms[1], *counted = controller->terms[2];
    double *steady = controller->scratch[0], *linear = problem->linear + k * STRIDE(problem);
    node_reference(controller, request, k, error, steady);
    mask_terms(counted, mask, view->present, terms);
    if (is_displaced(controller))
        for (int j = 0; j < n; j++)
            add_multiple(error, -controller->frame.origin[j], cost->columns + j * PADDED(terms), terms);
    blend(error, 1.0, view->terms, -1.0, error, terms);
    mask_terms(error, error, counted, terms);
    combine(pull, NULL, error, terms, controller->weight, terms);
    double constant = dot(error, pull, terms);
    double *prices = error;
    copy(prices, controller->linear, terms);
    write_by_name(controller, request->prices, k, prices);
    /* The last stage has no inputs. */
    for (int i = 0;
         request->prices && k == problem->horizon && i < quantity_count(&TABLES(controller)->sizes); i++)
        if (TABLES(controller)->moving.starts_now[i] > 0.0) prices[i] = 0.0;
    FOR_PACKS (i, terms)
        store(pull + i,
              2.0 * load(pull + i) * load(counted + i) + load(prices + i) * load(view->present + i));
    for (int j = 0; j < size; j++)
        linear[j] = view->scale[j] * dot(cost->columns + j * PADDED(terms), pull, terms);
    if (k < problem->horizon) return constant;

    if (is_displaced(controller)) add_multiple(steady, -1.0, controller->frame.origin, n);
    for (int j = 0; j < n; j++) steady[j] = view->scale[j] > 0.0 ? view->shift[j] - steady[j] : 0.0;
    for (int j = 0; j < n; j++) {
        const double slope = plain_dot(terminal_weight(controller) + j * PADDED(n), steady, n);
        linear[j] += 2.0 * view->scale[j] * slope;
        constant += slope * steady[j];
    }
    return constant;
}

/* Whether the plant is expected to leave the plan: by the drift, in a RESUMED attempt, by a disturbance that
 * goes on where its forecast ends, or by forecasts that the estimate lags behind. */
static int is_drifting(const sh_controller *controller)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    if (TABLES(controller)->cost.offset_free || is_resumed(controller) || controller->holds_forecast)
        return 1;
    if (!sizes->measurements) return 0;
    return has_forecast(controller, controller->forecast) ||
           largest_magnitude(controller->estimate.lag, sizes->n) > 0.0;
}

/* Cost the path that the plant will then take, rather than the plan itself. */
static void add_drift(sh_controller *controller)
{
    sh_problem *problem = PROBLEM(controller);
    const int n = STATES(problem), m = INPUTS(problem), stride = STRIDE(problem),
              p = TABLES(controller)->sizes.p;
    double *off = controller->scratch[0], *next = controller->scratch[1];
    copy(controller->average_load, controller->estimate.forecast_load, TABLES(controller)->sizes.forecasts);
    first_deviation(controller, off);
    for (int i = 0; i < n; i++) off[i] += controller->estimate.lag[i] / mode_at(controller, 0)->scale[i];
    for (int k = 0;; k = next_costed(controller, k)) {
        double *linear = problem->linear + k * stride;
        combine(next, NULL, off, n + m, problem->nodes[k].hessian, n + m);
        problem->cost_offset += dot(off, linear, n + m) + 0.5 * dot(off, next, n + m);
        add_multiple(linear, 1.0, next, n + m);
        if (k == problem->horizon) return;

        const sh_edge_table *edge = edge_at(controller, k);
        combine(next, NULL, off, n + m, edge->dynamics->columns, n);
        add_expected_load(controller, edge, full_forecast_at(controller, k), controller->average_load, next);
        for (int j = 0; controller->holds_forecast && j < p; j++)
            if (isnan(full_forecast_at(controller, k)[j]))
                add_forecast(next, edge->plant_disturbance + j * PADDED(n),
                             controller->held + k * PADDED(p) + j, 1, n);
        fill(off, 0.0, stride);
        add_forecast(off, edge->dynamics->disturbance, forecast_at(controller, k), p, n);
        for (int i = 0; i < n; i++)
            off[i] = next[i] - off[i] + controller->estimate.drift[i] / mode_at(controller, k + 1)->scale[i];
        const int following = next_costed(controller, k);
        if (following == problem->horizon) continue;
        feed_back(off, feedback_at(controller, following), n, m);
        feed_forward(controller, following, off);
    }
}

/* Make an excess over late limits dearer than anything else. */
static void price_slacks(sh_controller *controller)
{
    const sh_problem *problem = PROBLEM(controller);
    const int n = STATES(problem), size = n + INPUTS(problem), stride = STRIDE(problem);
    double *gradient = controller->scratch[0], slope = 0.0;
    for (int k = 0; k <= problem->horizon; k++) {
        combine(gradient, problem->linear + k * stride, controller->scaled_estimate, n,
                problem->nodes[k].hessian, size);
        slope = larger(slope, largest_magnitude(gradient, size));
    }
    slope += problem->curvature;
    for (int k = 0; k <= problem->horizon; k++)
        for (int i = 0; i < slack_count(controller); i++)
            problem->linear[k * stride + first_slack(controller) + i] =
                EXCESS_PRICE * (slope > 0.0 ? slope : 1.0);
}

/* Return 0 if the reference or the wanted input is not finite, since there is then nothing to solve. */
static int pose_cost(sh_controller *controller, const sh_request *request)
{
    const sh_tables *tables = TABLES(controller);
    sh_problem *problem = PROBLEM(controller);
    const int stride = STRIDE(problem);
    const int aims = !request->reference ? 0 : request->reference_per_stage ? tables->sizes.horizon : 1;
    const size_t entries = (size_t)aims * tables->sizes.states;
    if (WANTED(request) && !all_finite(WANTED(request), edge_at(controller, 0)->own_inputs)) return 0;
    if (!all_finite(request->reference, (int)entries)) return 0;
    const int priced = names_any(controller, request->prices),
              named = names_any(controller, request->references);
    drop_default_weights(controller, priced && !named && !aims);
    if (!controller->has_hessians) pose_hessians(controller);
    const int drifts = is_drifting(controller);
    const int by_name = named || priced;
    const int lasts = !drifts && !has_soft_limits(controller) && !by_name;
    if (controller->has_gradients && !WANTED(request) && lasts && aims == controller->aims &&
        same_values(controller->aim, request->reference, (int)entries))
        return 1;

    double constant = 0.0;
    problem->cost_offset = 0.0;
    copy(controller->average_load, controller->estimate.forecast_load, tables->sizes.forecasts);
    for (int k = 0; k <= problem->horizon; k++) {
        if (in_backup(controller, k)) {
            fill(problem->linear + k * stride, 0.0, stride);
            continue;
        }
        const int moved =
            tables->cost.offset_free && k < problem->horizon && advance_held_drift(controller, k);
        if (aims <= 1 && !by_name && !moved && repeats_view(controller, k) &&
            mode_at(controller, k)->steady == mode_at(controller, k - 1)->steady)
            copy(problem->linear + k * stride, problem->linear + (k - 1) * stride, stride);
        else
            constant = pose_gradient(controller, request, k);
        problem->cost_offset += constant;
    }
    if (drifts) add_drift(controller);
    if (has_soft_limits(controller)) price_slacks(controller);
    if (aims) memcpy(controller->aim, request->reference, entries * sizeof(double));
    controller->aims = aims;
    controller->has_gradients = lasts;
    controller->has_answer = 0;
    return 1;
}
