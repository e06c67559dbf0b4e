/* The tube: how far the plant can be from a plan that it follows with feedback. Where the transitions share A
 * and B, that is read from a table. Elsewhere it is worked out along the path. */
#include "controller.h"

/* At one stage, (x, u) is off the plan by a sum of the generators, each times a number in [-1, 1]. Of that
 * stage's own disturbances, those that are NaN in `forecast` are unknown. Past the tube, `p` is 0. A
 * `nominal` terminal set has no disturbance to hold, but for what is forecast. */
typedef struct {
    double *generators; /* each as wide as the terminal node */
    int count, p;
    const double *forecast;
    int nominal;
} sh_tube;

SH_INLINE double *generator(const sh_problem *problem, const sh_tube *tube, int i)
{
    return tube->generators + (size_t)i * PADDED(TERMINAL_WIDTH(problem));
}

SH_INLINE void add_magnitudes(double *to, const double *from, int width)
{
    FOR_PACKS (i, width) store(to + i, load(to + i) - lanewise_min(load(from + i), -load(from + i)));
}

/* Complete a stage's variables with u = gain x. */
SH_INLINE void feed_back(double *v, const double *gain, int n, int m)
{
    for (int i = 0; i < m; i++) v[n + i] = plain_dot(gain + i * PADDED(n), v, n);
}

/* Return the tube of the next stage, in `storage`. Its inputs are 0 until it gets its feedback. */
static sh_tube next_tube(const sh_problem *problem, const sh_tube *tube, const sh_map *dynamics,
                         double *storage)
{
    const int n = STATES(problem);
    sh_tube next = {storage, 0, 0, NULL, 0};
    for (int i = 0; MAY_BE_DISTURBED && i < tube->count + tube->p; i++) {
        if (i >= tube->count && !isnan(tube->forecast[i - tube->count])) continue;
        double *to = generator(problem, &next, next.count++);
        fill(to, 0.0, TERMINAL_WIDTH(problem));
        if (i < tube->count)
            combine(to, NULL, generator(problem, tube, i), n + INPUTS(problem), dynamics->columns, n);
        else
            copy(to, dynamics->disturbance + (i - tube->count) * PADDED(n), n);
    }
    return next;
}

static void bounds_tightening(const sh_problem *problem, const sh_tube *tube, double *tightening)
{
    fill(tightening, 0.0, STRIDE(problem));
    for (int i = 0; MAY_BE_DISTURBED && i < tube->count; i++)
        add_magnitudes(tightening, generator(problem, tube, i), STRIDE(problem));
}

/* The most that the disturbances add to each row. `image` is scratch. */
static void rows_tightening(const sh_problem *problem, const sh_tube *tube, const sh_rows *rows,
                            double *tightening, double *image)
{
    const int count = PADDED(rows->count);
    fill(tightening, 0.0, count);
    for (int i = 0; MAY_BE_DISTURBED && i < tube->count; i++) {
        rows_times(rows, generator(problem, tube, i), image);
        add_magnitudes(tightening, image, count);
    }
    if (!MAY_BE_DISTURBED) return;
    add_forecast(tightening, rows->disturbance, tube->forecast, tube->p, count);
    for (int j = 0; !tube->nominal && j < tube->p; j++)
        if (isnan(tube->forecast[j])) add_magnitudes(tightening, rows->disturbance + j * count, count);
}

/* The most that the unknown disturbances add to the length of a cone's tail. */
static double cone_tightening(const sh_problem *problem, const sh_tube *tube, const sh_cone *cone, int width,
                              double *image)
{
    const int n = STATES(problem);
    double sum = 0.0;
    if (!MAY_BE_DISTURBED) return sum;
    for (int i = 0; i < tube->count; i++) {
        tail_times(image, NULL, cone, generator(problem, tube, i), n + INPUTS(problem), width, n);
        sum += sqrt(dot(image, image, n));
    }
    for (int j = 0; !tube->nominal && j < tube->p; j++) {
        const double *disturbance = cone->disturbance + j * PADDED(n);
        if (isnan(tube->forecast[j])) sum += sqrt(dot(disturbance, disturbance, n));
    }
    return sum;
}

/* Write the share of each of the user's disturbances that stage k adds to the tube. */
static void write_unplanned_shares(const sh_controller *controller, int k, double *shares)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    fill(shares, 0.0, sizes->forecasts);
    for (int j = 0; k < PROBLEM(controller)->horizon && j < sizes->p; j++) {
        const sh_edge_table *edge = edge_at(controller, k);
        if (edge->forecast_column[j] >= 0.0 && isnan(forecast_at(controller, k)[j]))
            shares[(int)edge->forecast_column[j]] = edge->tube_shares[j];
    }
}

/* List the unplanned shares of the steps since the nominal state was the estimate, and then those of the
 * plan. */
static void list_unplanned_shares(sh_controller *controller)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    const int width = PADDED(sizes->forecasts);
    copy(controller->unplanned_shares, controller->memory.unplanned_shares, controller->elapsed * width);
    for (int t = controller->elapsed; t <= sizes->last_terminal_step; t++)
        write_unplanned_shares(controller, t - controller->elapsed, controller->unplanned_shares + t * width);
}

/* Whether the plant is the nominal one up to some steps after that was the estimate, since all that disturbs
 * it is forecast. The table's bounds on its own rounding would then only part two limits that meet. */
static int is_certain(const sh_controller *controller, int elapsed)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    return !sizes->measurements && sizes->models == 1 && elapsed <= sizes->last_terminal_step &&
           largest_magnitude(controller->unplanned_shares, (elapsed + 1) * PADDED(sizes->forecasts)) == 0.0;
}

/* Write the physical tightening of each direction of the table at stage k. */
static void read_tightening(sh_controller *controller, int k)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    const sh_tube_table *table = &TABLES(controller)->tube;
    const int count = sizes->directions, elapsed = controller->elapsed + k;
    if (k > controller->terminal_step || is_certain(controller, elapsed)) {
        fill(controller->tightening, 0.0, count);
        return;
    }
    copy(controller->tightening,
         elapsed > sizes->last_terminal_step ? table->largest : table->base + elapsed * PADDED(count), count);
    for (int t = 0; elapsed <= sizes->last_terminal_step && t <= elapsed; t++) {
        const double *shares = controller->unplanned_shares + t * PADDED(sizes->forecasts);
        const double *responses = table->responses + (size_t)(elapsed - t) * sizes->forecasts * PADDED(count);
        for (int j = 0; j < sizes->forecasts; j++)
            if (shares[j] > 0.0)
                add_multiple(controller->tightening, shares[j], responses + j * PADDED(count), count);
    }
}

/* The scaled tightening of the upper bound of variable i of (x, u), or with `lower` of its lower one. */
SH_INLINE double bound_margin(const sh_controller *controller, const double *tightening, int i, int lower,
                              double scale)
{
    const int size = STATES(PROBLEM(controller)) + INPUTS(PROBLEM(controller));
    return has_tube_table(controller) ? over_scale(tightening[lower * size + i], scale) : 0.0;
}

/* The tightening of general row i, given the directions and the lengths of `count` such rows, or NULL. */
SH_INLINE double row_margin(const sh_controller *controller, const double *tightening,
                            const double *directions, int count, int i)
{
    if (!has_tube_table(controller) || !directions) return 0.0;
    return tightening[(int)directions[i]] * directions[PADDED(count) + i];
}

/* Add to a stage's deviation from the plan what the inputs do about disturbances that are measured but not in
 * the plan. */
static void feed_forward(const sh_controller *controller, int k, double *deviation)
{
    const int n = STATES(PROBLEM(controller)), m = INPUTS(PROBLEM(controller));
    const double *full_forecast = full_forecast_at(controller, k),
                 *gains = edge_at(controller, k)->feedforward;
    for (int j = 0; is_resumed(controller) && j < TABLES(controller)->sizes.p; j++)
        for (int i = 0; isnan(forecast_at(controller, k)[j]) && !isnan(full_forecast[j]) && i < m; i++)
            deviation[n + i] += full_forecast[j] * gains[j * PADDED(m) + i];
}

/* Write how far the true (x, u) of this step is from the plan's: u = v + K (estimate - z) + F G w. */
static void first_deviation(const sh_controller *controller, double *deviation)
{
    const sh_problem *problem = PROBLEM(controller);
    fill(deviation, 0.0, STRIDE(problem));
    if (!is_resumed(controller)) return;
    for (int i = 0; i < STATES(problem); i++)
        deviation[i] = controller->scaled_estimate[i] - problem->start[i];
    feed_back(deviation, edge_at(controller, 0)->feedback, STATES(problem), INPUTS(problem));
    feed_forward(controller, 0, deviation);
}
