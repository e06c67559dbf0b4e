/* Plans, made by running the model from the present state. */
#include "controller.h"

/* A larger scaled input is replaced by one that is known to keep the limits. */
#define WILDEST_INPUT BY_PRECISION(1e100, 1e15)
/* Feedback may use this share of the check's slack. An unstable plant needs it, to undo rounding. */
#define USED_SLACK 0.99

static const sh_guide NO_GUIDE = {NULL, NULL, 0, 0, NULL};

/* Work out the physical move of the sets that a scale and shift stands for. */
static void expand(const sh_controller *controller, sh_scale_shift scale_shift)
{
    const sh_tables *tables = TABLES(controller);
    combine(controller->move, NULL, scale_shift.coordinates,
            scale_shift.coordinates ? SCALE_SHIFT(PROBLEM(controller)) : 0,
            tables->modes[scale_shift.mode].slide->moves, tables->sizes.move);
}

/* The edge whose law holds a set at stage k. The set that ends a backup trajectory has one for all signals.
 */
SH_INLINE const sh_edge_table *law_edge(const sh_controller *controller, int mode, int k)
{
    const sh_tables *tables = TABLES(controller);
    const int ends_backup = has_backup(controller) && tables->modes[mode].first_edge < 0;
    return ends_backup ? &tables->edges[tables->modes[mode].nominal] : edge_at(controller, k);
}

/* away = x - the centre of the slid set that the edge leaves */
static void from_center(const sh_controller *controller, const sh_edge_table *edge, const double *x,
                        double *away)
{
    const sh_mode_table *mode = &TABLES(controller)->modes[edge->source];
    const double *move = controller->move;
    for (int i = 0; i < STATES(PROBLEM(controller)); i++)
        away[i] =
            x[i] - (edge->law->center[i] + move[1 + i] / mode->scale[i] + move[0] * mode->center_offset[i]);
}

/* The simplex of the fan that holds a state: the one whose least barycentric weight is greatest. */
static int piece_of(const sh_piecewise_law *law, const double *away, int n)
{
    int best = 0;
    double best_weight = -HUGE_VAL;
    for (int piece = 0; law->pieces > 1 && piece < law->pieces; piece++) {
        double least = HUGE_VAL;
        for (int i = 0; i < n && least > best_weight; i++)
            least = smaller(least, plain_dot(law->selectors + ((size_t)piece * n + i) * PADDED(n), away, n));
        if (least > best_weight) {
            best = piece;
            best_weight = least;
        }
    }
    return best;
}

/* Complete v with the law of the slid set. */
static void apply_law(const sh_controller *controller, const sh_edge_table *edge, double *v)
{
    const sh_problem *problem = PROBLEM(controller);
    const int n = STATES(problem), m = INPUTS(problem);
    const double growth = controller->move[0],
                 *input_shift = controller->move + 1 + n + edge->input_class * m;
    double *away = controller->scratch[0];
    from_center(controller, edge, v, away);
    const double *gain = edge->law->gains + piece_of(edge->law, away, n) * gain_size(problem);
    for (int i = 0; i < m; i++)
        v[n + i] = (1.0 + growth) * edge->law->offset[i] + plain_dot(gain + i * PADDED(n), away, n) +
                   (i < edge->inputs + TABLES(controller)->sizes.rays
                        ? over_scale(input_shift[i] + growth * edge->shift[i], edge->scale[i])
                        : 0.0);
}

/* Move v's input into the edge's limits, whatever it holds: clip it, then pull it toward one that keeps them.
 */
static void make_admissible(const sh_controller *controller, const sh_edge_table *edge, double *v)
{
    const sh_tables *tables = TABLES(controller);
    const sh_mode_table *mode = &tables->modes[edge->source];
    const int n = STATES(PROBLEM(controller)), m = INPUTS(PROBLEM(controller));
    double *anchor = controller->scratch[0], *at_anchor = controller->row_scratch[0],
           *at_v = controller->row_scratch[1];
    double share = 1.0;
    copy(anchor, v, n + m);
    for (int i = 0; i < m; i++) {
        const int j = (int)tables->previous_state[i];
        double u = v[n + i], inner = edge->inner[i];
        if (j >= 0 && (edge->least_change[i] > -HUGE_VAL || edge->greatest_change[i] < HUGE_VAL)) {
            inner = over_scale(mode->shift[j] + mode->scale[j] * v[j] - edge->shift[i], edge->scale[i]);
            u = smaller(inner + over_scale(edge->greatest_change[i], edge->scale[i]), u);
            u = larger(inner + over_scale(edge->least_change[i], edge->scale[i]), u);
            inner = larger(edge->allowed->lower[i], smaller(edge->allowed->upper[i], inner));
        }
        u = larger(edge->allowed->lower[i], smaller(edge->allowed->upper[i], u));
        anchor[n + i] = fabs(inner) < WILDEST_INPUT ? inner : edge->inner[i];
        v[n + i] = fabs(u) < WILDEST_INPUT ? u : anchor[n + i];
    }
    rows_times(edge->actuator, anchor, at_anchor);
    rows_times(edge->actuator, v, at_v);
    for (int i = 0; i < edge->actuator->count; i++) {
        const double margin = larger(edge->actuator->limit[i] - tables->first_backoff - at_anchor[i], 0.0);
        if (at_v[i] - at_anchor[i] > margin) share = smaller(share, margin / (at_v[i] - at_anchor[i]));
    }
    for (int i = n; i < n + m; i++) v[i] = anchor[i] + share * (v[i] - anchor[i]);
}

/* Complete v with u = offset + gain (x - center). */
SH_INLINE void follow(double *v, const double *offset, const double *gain, const double *center, int n, int m)
{
    pack zero = repeated(0.0);
    for (int i = 0; i < m; i++) {
        pack sum = zero;
        FOR_PACKS (j, n) sum += load(gain + i * PADDED(n) + j) * (load(v + j) - load(center + j));
        v[n + i] = offset[i] + lane_sum(sum);
    }
}

/* Keep feedback from taking an input past the posed bound in row `first`, or further past it. Far from the
 * origin, its answer to mere rounding would otherwise spoil a plan that saturates. */
SH_INLINE void saturate(const sh_problem *problem, int first, const double *planned, double *u, int m)
{
    for (int i = 0; i < m; i++) {
        const int upper = first + i, lower = upper + bounded_count(problem);
        if (u[i] > planned[i] && problem->sign[upper] != 0.0)
            u[i] = larger(planned[i],
                          smaller(u[i], problem->relaxed[upper] + USED_SLACK * problem->slack[upper]));
        if (u[i] < planned[i] && problem->sign[lower] != 0.0)
            u[i] = smaller(planned[i],
                           larger(u[i], -problem->relaxed[lower] - USED_SLACK * problem->slack[lower]));
    }
}

SH_INLINE void roll_out_sized(const sh_controller *controller, const sh_guide *guide, int mode, int rescuing,
                              double *v, int n, int m)
{
    const sh_problem *problem = PROBLEM(controller);
    const int stride = PADDED(n + m);
    copy(v, problem->start, n + m);
    for (int k = 0; k < problem->horizon; k++, v += stride) {
        const sh_edge_table *edge = edge_at(controller, k);
        /* Where only the way to the terminal set is remembered, both chains follow that. */
        const int i = guide->repeats || guide->count == problem->horizon ? k : instant_of(controller, k);
        if (i < guide->count || guide->repeats) {
            const double *stage = guide->plan + (i < guide->count ? i : guide->count - 1) * stride;
            follow(v, stage + n, gain_of(controller, guide, i), stage, n, m);
            if (rescuing)
                make_admissible(controller, edge, v);
            else if (k)
                saturate(problem, k * stride + n, stage + n, v + n, m);
        } else if (edge->law->pieces && !rescuing) {
            apply_law(controller, law_edge(controller, mode, k), v);
        } else {
            double *center = controller->scratch[0];
            if (is_displaced(controller)) {
                copy(center, mode_at(controller, k)->center, n);
                add_origin(controller, mode_at(controller, k), -1.0, center);
            }
            follow(v, edge->steady, edge->steering,
                   is_displaced(controller) ? center : mode_at(controller, k)->center, n, m);
            make_admissible(controller, edge, v);
        }
        fill(v + stride, 0.0, n + m);
        const int parent = parent_of(problem, k + 1);
        combine(v + stride, problem->offsets + parent * PADDED(n), v - (k - parent) * stride, n + m,
                edge_at(controller, parent)->dynamics->columns, n);
    }
    for (int i = n; guide->count == problem->horizon && i < n + m; i++)
        v[i] = guide->plan[guide->count * stride + i];
}

/* Follow the guide with feedback, without which rounding explodes on unstable plants; after it follow the
 * slid sets' laws. Where there is none, or when `rescuing`, steer toward the centres within the input limits.
 */
static void roll_out(const sh_controller *controller, sh_guide guide, sh_scale_shift scale_shift,
                     int rescuing, double *plan)
{
    const sh_problem *problem = PROBLEM(controller);
    const int size = STATES(problem) + INPUTS(problem);
    double *terminal = plan + bounded_count(problem);
    if (guide.count < problem->horizon && !guide.repeats) expand(controller, scale_shift);
    WITH_SIZES(problem, roll_out_sized, controller, &guide, scale_shift.mode, rescuing, plan);
    if (problem->branch < 0) return;
    fill(terminal, 0.0, TERMINAL_WIDTH(problem));
    copy(terminal, plan + problem->branch * STRIDE(problem), size);
    for (int j = 0; j < SCALE_SHIFT(problem); j++)
        terminal[size + j] = scale_shift.coordinates ? scale_shift.coordinates[j] : 0.0;
}

/* The scale and shift in a plan's terminal node. */
SH_INLINE sh_scale_shift scale_shift_of(const sh_controller *controller, const double *plan, int mode)
{
    const sh_problem *problem = PROBLEM(controller);
    return (sh_scale_shift){plan + bounded_count(problem) + STATES(problem) + INPUTS(problem), mode};
}

SH_INLINE int terminal_mode(const sh_controller *controller)
{
    return mode_index_at(controller, controller->terminal_step);
}

/* Follow all the stages of a plan along this step's path, and keep its scale and shift. */
static void roll_out_whole(const sh_controller *controller, const double *from, double *to)
{
    roll_out(controller, guide_along(controller, from, PROBLEM(controller)->horizon, 0),
             scale_shift_of(controller, from, terminal_mode(controller)), 0, to);
}

static void adopt_trial(sh_controller *controller)
{
    double *trial = controller->trial;
    controller->trial = controller->plan;
    controller->plan = trial;
}

static int adopt_if_it_passes(sh_controller *controller)
{
    if (!passes(controller, controller->trial)) return 0;
    adopt_trial(controller);
    return 1;
}

/* Roll the guide out, and make that this step's plan if it passes the check. */
static int try_plan(sh_controller *controller, sh_guide guide, sh_scale_shift scale_shift)
{
    roll_out(controller, guide, scale_shift, 0, controller->trial);
    return adopt_if_it_passes(controller);
}

/* The same for all the stages of a plan along this step's path. */
static int check_and_adopt(sh_controller *controller, const double *plan)
{
    roll_out_whole(controller, plan, controller->trial);
    return adopt_if_it_passes(controller);
}
