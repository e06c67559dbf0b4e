/* Reading a request: whether it is valid, and its forecast in the plan's units. */
#include "controller.h"

/* A forecast is clipped to this many half-widths of its box, since the estimate learns from it. */
#define WILDEST_FORECAST 1e6

/* Whether the entries are numbers, and finite but for bounds on their open `side`: 1, -1, or 0 for none. */
static int is_sequence(sh_sequence sequence, double side)
{
    if (sequence.count < 0 || (sequence.count && !sequence.values)) return 0;
    for (int i = 0; side != 0.0 && i < sequence.count; i++)
        if (!(side * sequence.values[i] > -SH_NO_BOUND)) return 0;
    return side != 0.0 || all_finite(sequence.values, sequence.count);
}

static int are_sequences(const sh_tables *tables, const sh_request *request, int quantity)
{
    const sh_sequence lower = sequence_of(request->lower, quantity),
                      upper = sequence_of(request->upper, quantity);
    int declared = !lower.count && !upper.count;
    for (int i = 0; i < tables->sizes.bounded; i++) declared |= tables->moving.quantities[i] == quantity;
    if (!declared || !is_sequence(lower, -1.0) || !is_sequence(upper, 1.0)) return 0;
    for (int i = 0; lower.count && upper.count && (i < lower.count || i < upper.count); i++)
        if (entry_of(lower, i) > entry_of(upper, i)) return 0;
    return is_sequence(sequence_of(request->references, quantity), 0.0) &&
           is_sequence(sequence_of(request->prices, quantity), 0.0);
}

/* Past the horizon, only the limits may change. */
static int are_half_spaces(const sh_sizes *sizes, const sh_request *request)
{
    const int stages = request->half_space_stages, size = sizes->half_spaces * sizes->states;
    const double *normals = request->half_space_normals;
    if (!stages) return 1;
    if (!size || !is_sequence((sh_sequence){normals, stages * size}, 0.0)) return 0;
    for (int k = sizes->horizon; k < stages; k++)
        if (!same_values(normals + k * size, normals + (k - 1) * size, size)) return 0;
    for (int r = 0; r < stages * sizes->half_spaces; r++) {
        const double *limits = request->half_space_limits;
        if (!limits || !(limits[r] > -endless_limit(normal_size(normals + r * sizes->states, sizes->states))))
            return 0;
    }
    return 1;
}

static int is_valid(const sh_controller *controller, const sh_request *request)
{
    const sh_tables *tables = TABLES(controller);
    if (!is_path(tables, request)) return 0;
    const int by_name = request->lower || request->upper || request->references || request->prices;
    for (int i = 0; by_name && i < quantity_count(&tables->sizes); i++)
        if (!are_sequences(tables, request, i)) return 0;
    if (!are_half_spaces(&tables->sizes, request)) return 0;
    if (tables->sizes.rays && blocks_ray(tables, request)) return 0;
    if (!request->applied) return 1;
    const int first = first_edge(tables, request);
    return all_finite(request->applied, last_edge(tables, &controller->estimate, first)->own_inputs);
}

/* Whether the forecast lies in the declared box, as far as the signals are known. */
static int is_in_box(const sh_controller *controller, const sh_request *request)
{
    int inside = 1;
    for (int k = 0; k == 0 || (k < controller->estimate.known && k < request->forecast_steps); k++)
        for (int j = 0; j < TABLES(controller)->sizes.forecasts; j++)
            inside &= outside_box(controller, request, k, j) == 0.0;
    return inside;
}

/* A physical value of an edge's disturbance j, in half-widths of its box, and at most so many of them. */
SH_INLINE double in_half_widths(const sh_edge_table *edge, int j, double value, double most)
{
    const double w = (value - edge->disturbance_middle[j]) / edge->disturbance_width[j];
    return fabs(w) > most ? (w > 0.0 ? most : -most) : w;
}

/* What is not finite is unknown. Past the known signals the transition is a guess, and so is its box. Values
 * there are clipped to it, so that the laws still complete every plan that reaches the sets. A backup
 * trajectory counts on none.
 *
 * Where a forecast ends, its last value is expected to hold, unless offset_free has an average. With sets,
 * only the cost may count on that. */
static void read_forecast(sh_controller *controller, const sh_request *request)
{
    const sh_tables *tables = TABLES(controller);
    const sh_sizes *sizes = &tables->sizes;
    double *last = controller->last_forecast;
    controller->forecast = controller->full_forecast = controller->given;
    controller->holds_forecast = 0;
    for (int column = 0; column < sizes->forecasts; column++) last[column] = NAN;
    for (int k = 0; sizes->p && k < PROBLEM(controller)->horizon; k++) {
        const sh_edge_table *edge = edge_at(controller, k);
        const double most = sizes->terminal_step && k >= controller->estimate.known ? 1.0 : WILDEST_FORECAST;
        const int row = instant_of(controller, k);
        for (int j = 0; j < sizes->p; j++) {
            const int column = in_backup(controller, k) ? -1 : (int)edge->forecast_column[j],
                      i = k * PADDED(sizes->p) + j;
            double w = NAN, held = NAN;
            if (column >= 0 && row < request->forecast_steps &&
                fabs(request->forecast[row * sizes->forecasts + column]) < HUGE_VAL)
                w = in_half_widths(edge, j, last[column] = request->forecast[row * sizes->forecasts + column],
                                   most);
            else if (column >= 0 && !isnan(last[column]) && !tables->cost.offset_free)
                held = in_half_widths(edge, j, last[column], 1.0);
            if (!sizes->terminal_step && isnan(w)) w = held;
            if (!same_values(&w, &controller->given[i], 1)) controller->has_constraints = 0;
            controller->given[i] = w;
            controller->held[i] = held;
            controller->holds_forecast |= isnan(w) && !isnan(held);
        }
    }
}
