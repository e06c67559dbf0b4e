/* The state that a step plans from: what is measured or estimated of the plant, and the inputs it remembers.
 */
#include "controller.h"

/* A measurement that would move the estimate this many scales counts as missing. */
#define WILDEST_UPDATE 1e6
/* The excess of the estimate's error stops growing here, so that it stays finite and can decay again. */
#define LARGEST_EXCESS BY_PRECISION(1e150, 1e18)

/* The rounding that as_expected allows for, relative to the size of the physical values. */
#define PHYSICAL_ROUNDING BY_PRECISION(1e-14, 2e-7)

/* What a step learns from its measurement. */
typedef struct {
    int usable, as_expected;
} sh_reading;

/* The edge that an applied input belongs to. Before the first step, it is like that step's own. */
static const sh_edge_table *last_edge(const sh_tables *tables, const sh_estimate *estimate, int first)
{
    return &tables->edges[estimate->edge < 0 ? first : estimate->edge];
}

static void take_applied(sh_controller *controller, const double *applied)
{
    const sh_edge_table *edge = &TABLES(controller)->edges[controller->estimate.edge];
    double *u = controller->estimate.stage + STATES(PROBLEM(controller));
    for (int i = 0; i < edge->own_inputs; i++) {
        const double scaled = (applied[i] - edge->shift[i]) / (edge->scale[i] > 0.0 ? edge->scale[i] : 1.0);
        if (scaled != u[i]) controller->memory.trusted = controller->estimate.guaranteed = 0;
        u[i] = scaled;
    }
}

/* Write the physical state that the nominal model expects with the disturbance in the middle of its box. */
static void predict(const sh_controller *controller, double *predicted)
{
    const sh_estimate *estimate = &controller->estimate;
    const int n = STATES(PROBLEM(controller));
    if (estimate->edge < 0) {
        copy(predicted, estimate->initial, n);
        return;
    }
    const sh_edge_table *edge = &TABLES(controller)->edges[estimate->edge];
    const sh_mode_table *target = &TABLES(controller)->modes[edge->target];
    combine(predicted, edge->dynamics->offset, estimate->stage, n + INPUTS(PROBLEM(controller)),
            edge->applied_columns, n);
    FOR_PACKS (i, n)
        store(predicted + i, load(target->shift + i) + load(target->scale + i) * load(predicted + i));
}

/* to += what a stage's disturbances add on top of the drift; `average` is a forecast_load, and takes them in.
 * With offset_free, a load goes on at its average where the forecast ends, as an unknown one would. With no
 * `forecast` all is unknown, and with no `to` only the average moves. */
static void add_expected_load(const sh_controller *controller, const sh_edge_table *edge,
                              const double *forecast, double *average, double *to)
{
    const sh_tables *tables = TABLES(controller);
    const int n = STATES(PROBLEM(controller));
    for (int j = 0; j < tables->sizes.p; j++) {
        const int column = (int)edge->forecast_column[j], is_forecast = forecast && !isnan(forecast[j]);
        if (column < 0 || (!is_forecast && average[column] == 0.0)) continue;
        const double width = edge->disturbance_width[j], *effect = edge->plant_disturbance + j * PADDED(n);
        const double load = is_forecast ? forecast[j] - controller->estimate.learned_load[column] / width
                                        : average[column] / width;
        if (to) add_multiple(to, load, effect, n);
        /* Like the drift, the average ignores what would move a state by its whole scale in one step. */
        if (is_forecast && tables->cost.offset_free && fabs(load) * largest_magnitude(effect, n) < 1.0)
            average[column] += tables->cost.learning_rate * (load * width - average[column]);
    }
}

/* Carry the lag over the last step. The prediction takes the forecast at once, unless robust sets were proved
 * for an observer that ignores it. `forecast_effect` becomes what the estimate has taken so far. */
static void advance_lag(sh_controller *controller)
{
    sh_estimate *estimate = &controller->estimate;
    const sh_tables *tables = TABLES(controller);
    const sh_edge_table *edge = &tables->edges[estimate->edge];
    const int n = STATES(PROBLEM(controller));
    double *moved = controller->forecast_effect, *known = controller->scratch[0];
    fill(moved, 0.0, n);
    for (int i = 0; i < n; i++)
        if (estimate->lag[i] != 0.0)
            add_multiple(moved, estimate->lag[i] / tables->modes[edge->source].scale[i],
                         edge->dynamics->columns + i * PADDED(n), n);
    add_expected_load(controller, edge, estimate->forecast, estimate->forecast_load, moved);
    fill(known, 0.0, n);
    if (has_tube_table(controller) || !tables->sizes.measurements)
        add_forecast(known, edge->plant_disturbance, estimate->forecast, tables->sizes.p, n);
    for (int i = 0; i < n; i++) {
        const double scale = tables->modes[edge->target].scale[i];
        estimate->lag[i] = (moved[i] - known[i]) * scale;
        estimate->state[i] += known[i] * scale;
        moved[i] = (tables->sizes.measurements ? known[i] : moved[i]) * scale;
    }
}

/* innovation = measured - matrix state */
static void innovate(const sh_controller *controller, const double *measured, double *innovation)
{
    const int n = STATES(PROBLEM(controller));
    for (int i = 0; i < TABLES(controller)->sizes.measurements; i++)
        innovation[i] = measured[i] - dot(TABLES(controller)->observer.matrix + i * PADDED(n),
                                          controller->estimate.state, n);
}

/* Correct the predicted state by the sensors. */
static sh_reading observe(sh_controller *controller, const double *measured)
{
    const sh_tables *tables = TABLES(controller);
    const sh_observer_table *observer = &tables->observer;
    sh_estimate *estimate = &controller->estimate;
    const int n = STATES(PROBLEM(controller)), count = tables->sizes.measurements;
    double *innovation = controller->terms[0], *update = controller->scratch[0];
    sh_reading reading = {all_finite(measured, count), 1};
    innovate(controller, measured, innovation);
    if (estimate->edge < 0) {
        for (int i = 0; reading.usable && i < count; i++)
            reading.as_expected &=
                fabs(innovation[i]) <= observer->first_innovation[i] + PHYSICAL_ROUNDING * fabs(measured[i]);
        return reading;
    }
    const sh_edge_table *edge = &tables->edges[estimate->edge];
    combine(update, NULL, innovation, count, edge->observer_gain, n);
    for (int i = 0; i < n; i++)
        reading.usable &= fabs(update[i]) < WILDEST_UPDATE * mode_at(controller, 0)->scale[i];
    /* The excess obeys the recursion of docs/theory/observer.md#a-missed-measurement. A guaranteed step kept
     * the true state within the limits that bound the models' mismatch. */
    const double decay = estimate->guaranteed ? observer->guaranteed_decay : observer->decay;
    const double excess =
        reading.usable ? decay * estimate->excess : observer->growth * estimate->excess + observer->jump;
    const double outside =
        estimate->guaranteed ? 0.0 : rows_excess(edge->observer_limits, estimate->stage, 0.0);
    estimate->excess = smaller(excess + larger(outside, 0.0), LARGEST_EXCESS);
    if (!reading.usable) {
        estimate->recovering = 1;
        return reading;
    }
    add_multiple(estimate->state, 1.0, update, n);
    fill(update, 0.0, n);
    for (int i = 0; i < count; i++) {
        const double part = dot(observer->matrix + i * PADDED(n), estimate->lag, n);
        add_multiple(update, part, edge->observer_gain + i * PADDED(n), n);
        innovation[i] -= part;
    }
    add_multiple(estimate->lag, -1.0, update, n);
    add_multiple(controller->forecast_effect, 1.0, update, n);
    if (tables->cost.offset_free) {
        combine(update, NULL, innovation, count, edge->bias_gain, n);
        blend(estimate->bias, 1.0 - tables->cost.learning_rate, estimate->bias, tables->cost.learning_rate,
              update, n);
    }
    return reading;
}

/* Put the measured state in place of the predicted one, unless it is not finite. */
static sh_reading measure_state(sh_controller *controller, const double *measured)
{
    const sh_mode_table *mode = mode_at(controller, 0);
    double *state = controller->estimate.state;
    sh_reading reading = {1, 1};
    for (int i = 0; i < mode->dimension; i++)
        reading.usable &= fabs((measured[i] - mode->shift[i]) / mode->scale[i]) < HUGE_VAL;
    fill(controller->estimate.lag, 0.0, STATES(PROBLEM(controller)));
    const int lost =
        !reading.usable && (controller->estimate.edge < 0 || !all_finite(state, mode->dimension));
    for (int i = 0; i < TABLES(controller)->sizes.states; i++) {
        if (i >= mode->dimension)
            state[i] = 0.0;
        else if (reading.usable || lost)
            state[i] = reading.usable ? measured[i] : mode->shift[i] + mode->scale[i] * mode->center[i];
    }
    return reading;
}

/* Average into the drift what the forecasts leave of the scaled error. Note too how much of that is a load,
 * so that a later forecast of it does not count twice. */
static void learn_drift(sh_controller *controller, const sh_edge_table *edge, const double *error)
{
    const sh_tables *tables = TABLES(controller);
    sh_estimate *estimate = &controller->estimate;
    const int n = STATES(PROBLEM(controller));
    const double *scale = mode_at(controller, 0)->scale;
    double *change = controller->scratch[0];
    fill(change, 0.0, n);
    for (int i = 0; i < n; i++) change[i] = error[i] - controller->forecast_effect[i] / scale[i];
    if (!(dot(change, change, n) < 1.0)) return;
    for (int i = 0; i < n; i++)
        change[i] = tables->cost.learning_rate * (change[i] * scale[i] - estimate->drift[i]);
    add_multiple(estimate->drift, 1.0, change, n);
    for (int j = 0; j < tables->sizes.p; j++)
        if (isnan(estimate->forecast[j]) && edge->forecast_column[j] >= 0.0)
            estimate->learned_load[(int)edge->forecast_column[j]] +=
                edge->disturbance_width[j] * dot(edge->load_finder + j * PADDED(n), change, n);
}

/* Compare the state with the prediction. */
static int compare(sh_controller *controller, const double *predicted)
{
    const sh_tables *tables = TABLES(controller);
    const sh_mode_table *mode = mode_at(controller, 0);
    sh_estimate *estimate = &controller->estimate;
    const sh_edge_table *edge = &tables->edges[estimate->edge];
    const int n = STATES(PROBLEM(controller));
    double *error = controller->scratch[1], size = 0.0;
    if (edge->target != controller->mode) return 0;
    fill(error, 0.0, n);
    for (int i = 0; i < n; i++) {
        const double inverse = 1.0 / mode->scale[i];
        error[i] = (estimate->state[i] - predicted[i]) * inverse;
        size = larger(size, fabs(estimate->state[i]) * inverse);
    }
    if (tables->cost.offset_free) learn_drift(controller, edge, error);
    if (largest_magnitude(estimate->beyond_box, n) > 0.0) return 0;
    /* In the estimate's models w enters through the observer's gain. A forecast w entered the prediction
     * directly, so take off the difference. */
    for (int j = 0; has_tube_table(controller) && j < tables->sizes.p; j++) {
        if (isnan(estimate->forecast[j])) continue;
        add_multiple(error, -estimate->forecast[j], edge->plant_disturbance + j * PADDED(n), n);
        add_multiple(error, estimate->forecast[j], edge->mismatches->disturbance + j * PADDED(n), n);
    }
    const double rounding = PHYSICAL_ROUNDING * size + coarseness(controller);
    return is_expected(controller, error, tables->prediction_tolerance + rounding);
}

/* After a reading that nothing explains, the bound on the error no longer holds as proved, and has to
 * recover. */
static void doubt_estimate(sh_controller *controller, const double *predicted)
{
    const sh_observer_table *observer = &TABLES(controller)->observer;
    sh_estimate *estimate = &controller->estimate;
    double moved = 0.0;
    for (int i = 0; i < TABLES(controller)->sizes.states; i++)
        moved = larger(moved, over_scale(fabs(estimate->state[i] - predicted[i]) + estimate->beyond_box[i],
                                         observer->spread[i]));
    estimate->excess = smaller(larger(estimate->excess, observer->jump + moved), LARGEST_EXCESS);
}

/* Bring the estimate up to now, and make it the start of the problem. */
static sh_reading update_estimate(sh_controller *controller, const sh_request *request)
{
    const sh_tables *tables = TABLES(controller);
    const sh_mode_table *mode = mode_at(controller, 0);
    sh_estimate *estimate = &controller->estimate;
    const int n = STATES(PROBLEM(controller)), sensed = tables->sizes.measurements > 0;
    double *predicted = controller->scratch[2];
    if (request->applied && estimate->edge >= 0) take_applied(controller, request->applied);
    predict(controller, predicted);
    for (int i = 0; request->applied && i < last_edge(tables, estimate, controller->path[0])->own_inputs; i++)
        if (tables->previous_state[i] >= 0.0) predicted[(int)tables->previous_state[i]] = request->applied[i];
    copy(estimate->state, predicted, n);
    if (tables->sizes.p && estimate->edge >= 0) advance_lag(controller);

    const int comparable = estimate->edge >= 0 && !estimate->guessed && !estimate->recovering;
    sh_reading reading =
        sensed ? observe(controller, request->state) : measure_state(controller, request->state);
    if (has_frame(controller)) follow_estimate(controller);
    if (reading.usable && comparable) reading.as_expected = compare(controller, predicted);
    if (sensed && (!reading.as_expected || largest_magnitude(estimate->beyond_box, n) > 0.0))
        doubt_estimate(controller, predicted);
    if (!reading.as_expected || !reading.usable || !comparable) controller->memory.trusted = 0;
    estimate->guessed = !reading.usable && !sensed;
    estimate->recovering &= estimate->excess > tables->observer.allowed;

    for (int i = 0; i < n; i++) {
        const double origin = has_frame(controller) ? controller->frame.origin[i] : 0.0;
        controller->scaled_estimate[i] = (estimate->state[i] - origin - mode->shift[i]) / mode->scale[i];
    }
    copy(PROBLEM(controller)->start, controller->scaled_estimate, n);
    return reading;
}

/* Keep what the next step predicts from. */
static void note_step(sh_controller *controller, const sh_request *request, int guaranteed)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    sh_estimate *estimate = &controller->estimate;
    const sh_edge_table *edge = edge_at(controller, 0);
    const int n = STATES(PROBLEM(controller));
    estimate->edge = controller->path[0];
    fill(estimate->stage, 0.0, STRIDE(PROBLEM(controller)));
    copy(estimate->stage, controller->scaled_estimate, n);
    add_origin(controller, mode_at(controller, 0), 1.0, estimate->stage);
    for (int i = 0; i < edge->inputs; i++)
        estimate->stage[n + i] = over_scale(controller->input[i] - edge->shift[i], edge->scale[i]);
    estimate->guaranteed = guaranteed;
    /* The observer must predict as the plan's tube has it. Without one, the whole forecast is of use. */
    for (int j = 0; j < sizes->p; j++)
        estimate->forecast[j] = edge->measured[j] > 0.0 || !sizes->measurements
                                    ? full_forecast_at(controller, 0)[j]
                                    : controller->forecast[j];
    fill(estimate->beyond_box, 0.0, n);
    for (int j = 0; j < sizes->forecasts; j++)
        add_multiple(estimate->beyond_box, outside_box(controller, request, 0, j),
                     edge->forecast_effects + j * PADDED(n), n);
}
