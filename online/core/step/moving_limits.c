/* The limits that a step is given, and their rows. docs/theory/moving-limits.md has the method. */
#include "controller.h"

SH_INLINE int moving_count(const sh_controller *controller)
{
    return 2 * TABLES(controller)->sizes.bounded + TABLES(controller)->sizes.half_spaces;
}

SH_INLINE int slack_count(const sh_controller *controller)
{
    return TABLES(controller)->sizes.bounded + TABLES(controller)->sizes.half_spaces;
}

SH_INLINE double *bound_at(const sh_controller *controller, sh_limits limits, int instant, int row)
{
    return limits.bounds + instant * moving_count(controller) + row;
}

SH_INLINE double *half_space_at(const sh_controller *controller, sh_limits limits, int instant, int number)
{
    return limits.normals +
           (instant * TABLES(controller)->sizes.half_spaces + number) * STRIDE(PROBLEM(controller));
}

SH_INLINE const double *normal_at(const sh_controller *controller, sh_limits limits, int instant, int row)
{
    const int number = row - 2 * TABLES(controller)->sizes.bounded;
    return number < 0 ? TABLES(controller)->moving.normals + row * STRIDE(PROBLEM(controller))
                      : half_space_at(controller, limits, instant, number);
}

/* Whether a row has inputs, and so starts at this instant and not at the next. */
SH_INLINE int row_starts_now(const sh_controller *controller, int row)
{
    const sh_tables *tables = TABLES(controller);
    const int bounded = tables->sizes.bounded;
    return row < 2 * bounded &&
           tables->moving.starts_now[(int)tables->moving.quantities[row - bounded * (row >= bounded)]] > 0.0;
}

/* Beyond the plan, a soft limit on a state makes the plant prepare, as by braking. One on an input can be
 * obeyed whenever it comes. Preparing for it to last would only cost, as by heating in full before a power
 * cut. */
SH_INLINE int needs_preparing(const sh_controller *controller, int row)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    if (row >= 2 * sizes->bounded) return 1;
    const int quantity = (int)TABLES(controller)->moving.quantities[row % sizes->bounded];
    return quantity < sizes->states || quantity >= sizes->states + sizes->inputs;
}

static void lift_limits(const sh_controller *controller, sh_limits limits)
{
    for (int i = 0; i < TABLES(controller)->sizes.instants * moving_count(controller); i++)
        limits.bounds[i] = HUGE_VAL;
}

static int limits_bind(const sh_controller *controller, sh_limits limits)
{
    for (int i = 0; i < TABLES(controller)->sizes.instants * moving_count(controller); i++)
        if (limits.bounds[i] < HUGE_VAL) return 1;
    return 0;
}

/* Accept limits, as they will be at the next step. `from` may be the accepted ones. */
static void carry_limits_over(sh_controller *controller, sh_limits from)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    const sh_limits to = controller->memory.accepted;
    for (int t = 0; t < sizes->instants; t++) {
        const int later = t + (t + 1 < sizes->instants);
        for (int r = 0; r < moving_count(controller); r++)
            *bound_at(controller, to, t, r) =
                t || row_starts_now(controller, r) ? *bound_at(controller, from, later, r) : HUGE_VAL;
        for (int j = 0; j < sizes->half_spaces; j++)
            for (int i = 0; i < sizes->states; i++)
                half_space_at(controller, to, t, j)[i] = half_space_at(controller, from, later, j)[i];
    }
}

/* Whether a row of the given limits is off, or has the normal of the accepted one. */
SH_INLINE int is_comparable(const sh_controller *controller, int instant, int row)
{
    const sh_limits given = controller->limits, accepted = controller->memory.accepted;
    return *bound_at(controller, given, instant, row) == HUGE_VAL ||
           same_values(normal_at(controller, given, instant, row),
                       normal_at(controller, accepted, instant, row), TABLES(controller)->sizes.states);
}

/* The caller's latest word rules: an accepted limit gives way to a looser one, even if others are refused.
 * The last plan keeps the result. Return whether the given limits are nowhere tighter than that. */
static int loosen_accepted(sh_controller *controller)
{
    int follow = 1;
    for (int t = 0; t < TABLES(controller)->sizes.instants; t++) {
        for (int r = 0; r < moving_count(controller); r++) {
            const double given = *bound_at(controller, controller->limits, t, r);
            double *accepted = bound_at(controller, controller->memory.accepted, t, r);
            if (given >= *accepted && is_comparable(controller, t, r))
                *accepted = given;
            else
                follow = 0;
        }
    }
    return follow;
}

SH_INLINE void take_entry(sh_controller *controller, double *to, double value)
{
    if (*to != value) controller->has_constraints = 0;
    *to = value;
}

/* A half-space is kept with 1 as its largest entry, so that its length neither overflows nor underflows. */
static void take_half_space(sh_controller *controller, int instant, int number, const double *normal,
                            double limit)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    const double size = normal_size(normal, sizes->states);
    const double bound = limit < endless_limit(size) ? larger(limit / size, -SH_NO_BOUND) : HUGE_VAL;
    take_entry(controller, bound_at(controller, controller->limits, instant, 2 * sizes->bounded + number),
               bound < SH_NO_BOUND ? bound : HUGE_VAL);
    for (int i = 0; i < sizes->states; i++)
        take_entry(controller, half_space_at(controller, controller->limits, instant, number) + i,
                   normal[i] / size);
}

static void read_limits(sh_controller *controller, const sh_request *request)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    const int bounded = sizes->bounded, last = sizes->instants - 1;
    for (int r = 0; r < moving_count(controller); r++) {
        const int is_lower = bounded <= r && r < 2 * bounded, number = r - 2 * bounded;
        const int late = !row_starts_now(controller, r), spacing = number < 0 ? 1 : sizes->half_spaces;
        sh_sequence given = {request->half_space_limits, request->half_space_stages};
        if (number < 0)
            given = sequence_of(is_lower ? request->lower : request->upper,
                                (int)TABLES(controller)->moving.quantities[r - is_lower * bounded]);
        else if (given.count)
            given.values += number;
        for (int t = 0; t <= last; t++) {
            const int entry = t - late < given.count ? t - late : given.count - 1;
            double bound = HUGE_VAL;
            /* The last instant stands for all that follow. */
            for (int i = entry; 0 <= i && i < (t < last ? entry + 1 : given.count); i++)
                bound = smaller(bound, is_lower ? -given.values[i] : given.values[i * spacing]);
            if (number >= 0 && entry >= 0)
                take_half_space(controller, t, number,
                                request->half_space_normals + (entry * spacing + number) * sizes->states,
                                bound);
            else
                take_entry(controller, bound_at(controller, controller->limits, t, r),
                           bound < SH_NO_BOUND ? bound : HUGE_VAL);
        }
    }
    controller->limits_follow = loosen_accepted(controller);
}

/* Rows that are being written into the workspace. Each node has two such blocks, a hard and a soft one. */
typedef struct {
    sh_controller *controller;
    sh_rows *rows;
    int gives_way, count, width;
    double *entries; /* of the next row */
} sh_row_writer;

SH_INLINE sh_rows *moving_rows(const sh_controller *controller, int node, int soft)
{
    /* The terminal node's come after those of the longest problem's stages. */
    const int place =
        node == terminal_node(PROBLEM(controller)) ? TABLES(controller)->sizes.stages + 1 : node;
    return &controller->moving_rows[2 * place + soft];
}

/* Whether the given limits bind a node, though they are not kept for ever. */
SH_INLINE int is_planned(const sh_controller *controller, int node)
{
    return controller->attempt.limits == PLANNED_LIMITS && node != terminal_node(PROBLEM(controller)) &&
           !in_backup(controller, node);
}

/* The check passes over soft rows, since nothing is promised of them. */
SH_INLINE int is_soft(const sh_controller *controller, const sh_block *block)
{
    return has_moving_limits(controller) && block->rows == moving_rows(controller, block->node, 1) &&
           !is_planned(controller, block->node);
}

static sh_row_writer start_rows(sh_controller *controller, sh_rows *rows, int gives_way)
{
    const sh_row_writer writer = {controller, rows, gives_way, 0, rows->end, controller->moving_row};
    fill(writer.entries, 0.0, TERMINAL_WIDTH(PROBLEM(controller)));
    return writer;
}

/* Store the entries as the next row, and clear them. The arrays are constant only where they are tables. */
static void store_row(sh_row_writer *writer, double limit, double tolerance_unit)
{
    const sh_rows *rows = writer->rows;
    const int i = writer->count++;
    double *stored = (double *)rows->matrix + i * PADDED(writer->width);
    if (!same_values(stored, writer->entries, writer->width)) {
        writer->controller->solver.factored = 0;
        for (int j = 0; j < writer->width; j++)
            ((double *)rows->columns)[j * PADDED(rows->count) + i] = stored[j] = writer->entries[j];
    }
    ((double *)rows->limit)[i] = limit;
    ((double *)rows->tolerance_unit)[i] = tolerance_unit;
    fill(writer->entries, 0.0, writer->width);
}

SH_INLINE int first_slack(const sh_controller *controller)
{
    return STATES(PROBLEM(controller)) + TABLES(controller)->moving.first_slack;
}

/* Store moving row `number`, which is scaled but for its `length`; `size` is that of the terms in its limit.
 * A soft row gives way by its slack input. One that holds whatever the plan does becomes 0 <= 1. */
static void store_limit(sh_row_writer *writer, int number, double limit, double size, double length)
{
    const sh_tables *tables = TABLES(writer->controller);
    const int bounded = tables->sizes.bounded;
    const double inverse = length > 0.0 ? 1.0 / length : 1.0;
    if (largest_magnitude(writer->entries, writer->width) == 0.0 && limit >= 0.0) {
        store_row(writer, 1.0, 1.0);
        return;
    }
    for (int j = 0; j < writer->width; j++) writer->entries[j] *= inverse;
    if (writer->gives_way)
        writer->entries[first_slack(writer->controller) + number - bounded * (number >= bounded)] = -1.0;
    store_row(writer, limit * inverse,
              tables->moving.tolerance_unit + tables->moving.tolerance_growth * size * inverse);
}

static const sh_rows *finish_rows(sh_row_writer *writer)
{
    while (writer->count < writer->rows->count) store_row(writer, 1.0, 1.0);
    return writer->rows;
}

/* The most that the true (x, u) passes the plan's by, but for a tube along the path. */
static double moving_margin(const sh_controller *controller, int number, const double *normal,
                            const double *tightening)
{
    const sh_tables *tables = TABLES(controller);
    const sh_observer_table *observer = &tables->observer;
    const int bounds = 2 * tables->sizes.bounded;
    double margin = 0.0;
    if (has_tube_table(controller) && number < bounds)
        return row_margin(controller, tightening, tables->moving.directions, bounds, number);
    for (int i = 0; i < tables->sizes.states; i++)
        margin +=
            fabs(normal[i]) * (has_tube_table(controller)
                                   ? bound_margin(controller, tightening, i, normal[i] < 0.0, 1.0)
                                   : observer->error_bound[i] + observer->allowed * observer->spread[i]);
    return margin;
}

/* The rows of a node, for the models' whole ball up to the terminal step. */
static const sh_rows *stage_rows(sh_controller *controller, int k, int soft)
{
    const sh_tables *tables = TABLES(controller);
    const sh_problem *problem = PROBLEM(controller);
    const int n = STATES(problem), size = n + INPUTS(problem), has_inputs = k < problem->horizon;
    const sh_limits limits = soft ? controller->limits : hard_limits(controller);
    const sh_cost_view *units = has_inputs ? edge_at(controller, k)->view : mode_at(controller, k)->view;
    sh_row_writer writer =
        start_rows(controller, moving_rows(controller, k, soft), soft && !is_planned(controller, k));
    for (int r = 0; r < moving_count(controller); r++) {
        const int instant = instant_of(controller, k);
        const double *normal = normal_at(controller, limits, instant, r),
                     bound = *bound_at(controller, limits, instant, r);
        if (bound == HUGE_VAL || (!has_inputs && row_starts_now(controller, r)) ||
            (soft && in_backup(controller, k) && !needs_preparing(controller, r))) {
            store_row(&writer, 1.0, 1.0);
            continue;
        }
        double terms = fabs(bound), spread = 0.0;
        for (int j = 0; j < size; j++) {
            writer.entries[j] = normal[j] * units->scale[j];
            terms += fabs(normal[j] * units->shift[j]);
        }
        const double length = sqrt(dot(writer.entries, writer.entries, size));
        for (int i = 0; tables->moving.has_radius && k < controller->terminal_step && i < n; i++) {
            const double image = dot(edge_at(controller, k)->ball + i * PADDED(size), writer.entries, size);
            spread += image * image;
        }
        writer.entries[n - 1] += sqrt(spread);
        const double margin = moving_margin(controller, r, normal, controller->tightening);
        store_limit(&writer, r,
                    bound - at_origin(controller, normal) - dot(normal, units->shift, size) - margin, terms,
                    length);
    }
    for (int i = 0; soft && i < slack_count(controller); i++) {
        writer.entries[first_slack(controller) + i] = -1.0;
        store_row(&writer, 0.0, 1.0);
    }
    return finish_rows(&writer);
}

/* The greatest value of a row over the stored sets and their laws, for the edges of one class. */
static double reach_of(const sh_slide *slide, const double *normal, int input_class, int size)
{
    double reach = -HUGE_VAL;
    for (const sh_outline *own = slide->outlines; own < slide->outlines + slide->outlines_count; own++) {
        double squares = 0.0, greatest = -HUGE_VAL;
        if (own->input_class != input_class) continue;
        for (int i = 0; i < own->count; i++) {
            const double image = dot(own->pairs + i * PADDED(size), normal, size);
            squares += image * image;
            greatest = larger(greatest, image);
        }
        reach = larger(reach, dot(own->center, normal, size) + (own->rounded ? sqrt(squares) : greatest));
    }
    return reach;
}

/* Store one limit as rows on the scale and shift, one for each class of edges. */
static void store_for_sets(sh_row_writer *writer, const sh_slide *slide, const double *scale, int number,
                           const double *normal, double bound)
{
    const sh_controller *controller = writer->controller;
    const int n = STATES(PROBLEM(controller)), m = INPUTS(PROBLEM(controller));
    const int width = TABLES(controller)->sizes.move;
    const double margin = moving_margin(controller, number, normal, TABLES(controller)->tube.largest);
    double squares = 0.0;
    for (int j = 0; j < n + m; j++) squares += normal[j] * scale[j] * normal[j] * scale[j];
    for (int input_class = 0; 1 + n + input_class * m < width; input_class++) {
        const double reach = reach_of(slide, normal, input_class, n + m);
        if (reach == -HUGE_VAL) continue;
        for (int j = 0; j < SCALE_SHIFT(PROBLEM(controller)); j++) {
            const double *move = slide->moves + j * PADDED(width);
            writer->entries[n + m + j] = move[0] * (reach - plain_dot(normal, slide->origin, n)) +
                                         plain_dot(normal, move + 1, n) +
                                         plain_dot(normal + n, move + 1 + n + input_class * m, m);
        }
        store_limit(writer, number, bound - at_origin(controller, normal) - reach - margin,
                    fabs(bound) + fabs(reach), sqrt(squares));
    }
}

/* Write the rows under which slid sets keep limits from the instant `first` on. Each row counts once for each
 * normal that it has, with its tightest bound. */
static const sh_rows *set_rows(sh_row_writer *writer, sh_limits limits, int first, const sh_slide *slide,
                               const double *scale)
{
    const sh_controller *controller = writer->controller;
    const sh_tables *tables = TABLES(controller);
    for (int r = 0; r < moving_count(controller); r++) {
        double bound = HUGE_VAL;
        if (writer->gives_way && !needs_preparing(controller, r)) continue;
        for (int t = first; t < tables->sizes.instants; t++) {
            const double *normal = normal_at(controller, limits, t, r);
            bound = smaller(bound, *bound_at(controller, limits, t, r));
            if (t + 1 < tables->sizes.instants &&
                (r < 2 * tables->sizes.bounded ||
                 same_values(normal, normal_at(controller, limits, t + 1, r), tables->sizes.states)))
                continue;
            if (bound < HUGE_VAL) store_for_sets(writer, slide, scale, r, normal, bound);
            bound = HUGE_VAL;
        }
    }
    return finish_rows(writer);
}

static const sh_rows *terminal_rows(sh_controller *controller, int soft)
{
    const int b = controller->terminal_step;
    sh_row_writer writer =
        start_rows(controller, moving_rows(controller, terminal_node(PROBLEM(controller)), soft), soft);
    return set_rows(&writer, soft ? controller->limits : hard_limits(controller), b,
                    mode_at(controller, b)->slide, edge_at(controller, b - 1)->view->scale);
}

/* Whether slid sets keep the hard limits from now on. */
static int sets_keep_limits(sh_controller *controller, sh_scale_shift scale_shift, double tolerance)
{
    const sh_problem *problem = PROBLEM(controller);
    sh_row_writer writer = start_rows(controller, controller->check.set_rows, 0);
    const sh_rows *rows =
        set_rows(&writer, hard_limits(controller), 0, TABLES(controller)->modes[scale_shift.mode].slide,
                 edge_at(controller, 0)->view->scale);
    for (int j = 0; scale_shift.coordinates && j < SCALE_SHIFT(problem); j++)
        writer.entries[STATES(problem) + INPUTS(problem) + j] = scale_shift.coordinates[j];
    return rows_excess(rows, writer.entries, tolerance) <= 0.0;
}
