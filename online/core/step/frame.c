/* The frame that a step plans in. It follows the state along the tables' translations, which no model depends
 * on, so a plan has as many digits far from the origin as near it. Plans and their scale and shift are
 * relative to the frame, and the limits and the cost are moved into it. The estimate is not. */
#include "controller.h"

/* The frame moves once the state is this many translations from it. Over a half, so that it cannot chatter.
 */
#define FRAME_LAG 0.75
/* A sum below this share of its terms is their rounding. */
#define CANCELLATION 1e-15

SH_INLINE int has_frame(const sh_controller *controller)
{
    return TABLES(controller)->sizes.translations > 0;
}

SH_INLINE int is_displaced(const sh_controller *controller)
{
    return has_frame(controller) && controller->frame.distance > 0.0;
}

/* How far a measured state may be from what was proved of it, because its doubles are coarse. */
SH_INLINE double coarseness(const sh_controller *controller)
{
    const sh_tables *tables = TABLES(controller);
    return has_frame(controller)
               ? smaller(tables->state_rounding * controller->frame.distance, tables->coarsest)
               : 0.0;
}

SH_INLINE int is_resolved(const sh_controller *controller)
{
    return !has_frame(controller) || controller->frame.distance <= TABLES(controller)->farthest;
}

/* Entry i of the frame's origin, in a mode's scales. */
SH_INLINE double scaled_origin(const sh_controller *controller, const sh_mode_table *mode, int i)
{
    return is_displaced(controller) ? controller->frame.origin[i] / mode->scale[i] : 0.0;
}

/* x += sign * the frame's origin, for a scaled state of the mode. */
SH_INLINE void add_origin(const sh_controller *controller, const sh_mode_table *mode, double sign, double *x)
{
    for (int i = 0; is_displaced(controller) && i < TABLES(controller)->sizes.n; i++)
        x[i] += sign * scaled_origin(controller, mode, i);
}

/* The value of a physical row at the frame's origin. */
SH_INLINE double at_origin(const sh_controller *controller, const double *normal)
{
    return is_displaced(controller) ? plain_dot(normal, controller->frame.origin, TABLES(controller)->sizes.n)
                                    : 0.0;
}

/* Entry j of the scale and shift that takes a mode's stored sets to the frame. */
static double frame_shift(const sh_controller *controller, const sh_mode_table *mode, int j)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    double sum = 0.0;
    for (int t = 0; t < sizes->translations; t++)
        sum += controller->frame.counts[t] * mode->along_translations[t * PADDED(sizes->d) + j];
    return sum;
}

/* Make a scale and shift of the present mode relative to the frame. */
SH_INLINE void shift_into_frame(const sh_controller *controller, double *coordinates)
{
    for (int j = 0; is_displaced(controller) && j < TABLES(controller)->sizes.d; j++)
        coordinates[j] -= frame_shift(controller, mode_at(controller, 0), j);
}

/* The limit of row i in the frame. The rows are on a mode's (x, u), or are those of its slide. */
SH_INLINE double limit_in_frame(const sh_controller *controller, const sh_mode_table *mode,
                                const sh_rows *rows, int i)
{
    if (!is_displaced(controller)) return rows->limit[i];
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    const int slides = rows == &mode->slide->rows, first = slides ? sizes->n + sizes->m : 0;
    const double *row = rows->matrix + i * PADDED(sizes->n + sizes->m + slides * sizes->d) + first;
    double sum = 0.0, terms = 0.0;
    for (int j = 0; j < (slides ? sizes->d : sizes->n); j++) {
        const double term =
            row[j] * (slides ? frame_shift(controller, mode, j) : scaled_origin(controller, mode, j));
        sum += term;
        terms += fabs(term);
    }
    return rows->limit[i] - (fabs(sum) <= CANCELLATION * terms ? 0.0 : sum);
}

/* Move a mode's scaled state by a multiple of a physical direction. */
SH_INLINE void translate(const sh_tables *tables, int mode, double multiple, const double *direction,
                         double *x)
{
    for (int i = 0; i < tables->sizes.n; i++) x[i] += multiple * direction[i] / tables->modes[mode].scale[i];
}

/* Move the remembered plan likewise, with its sets, whose scale and shift for that direction is `along`. Its
 * nominal state is in `mode`. */
static void translate_plan(sh_controller *controller, int mode, double multiple, const double *direction,
                           const double *along)
{
    const sh_tables *tables = TABLES(controller);
    const sh_problem *problem = PROBLEM(controller);
    const sh_memory *memory = &controller->memory;
    /* Beyond the plan's way to its terminal set, only a warm start needs it. */
    const int last = memory->stages > problem->horizon ? memory->stages : problem->horizon;
    translate(tables, tables->edges[memory->path[0]].source, multiple, direction, memory->plan);
    for (int k = 1; k <= last; k++)
        translate(tables, tables->edges[memory->path[k - 1]].target, multiple, direction,
                  memory->plan + k * STRIDE(problem));
    if (has_tube_table(controller)) translate(tables, mode, multiple, direction, memory->nominal_state);
    for (int i = 0; i < SCALE_SHIFT(problem); i++) memory->scale_shift[i] += multiple * along[i];
}

/* Bring the frame near the estimate, by whole translations. */
static void follow_estimate(sh_controller *controller)
{
    const sh_tables *tables = TABLES(controller);
    const sh_mode_table *mode = mode_at(controller, 0);
    const sh_memory *memory = &controller->memory;
    const int n = tables->sizes.n, count = tables->sizes.translations;
    sh_frame *frame = &controller->frame;
    /* After a reset, the frame must not depend on where it was. */
    const double lag = controller->estimate.edge < 0 ? 0.0 : FRAME_LAG;
    for (int t = 0; t < count; t++) {
        const double *finder = tables->translation_finder + t * PADDED(n);
        const double place =
            plain_dot(finder, controller->estimate.state, n) - plain_dot(finder, mode->shift, n);
        if (!(fabs(place - frame->counts[t]) > lag && fabs(place) < HUGE_VAL)) continue;
        const double nearest = floor(place + 0.5);
        if (nearest == frame->counts[t]) continue;
        if (memory->age)
            translate_plan(controller, controller->mode, frame->counts[t] - nearest,
                           tables->translations + t * PADDED(n),
                           tables->modes[memory->mode].along_translations + t * PADDED(tables->sizes.d));
        frame->counts[t] = nearest;
        combine(frame->origin, NULL, frame->counts, count, tables->translations, n);
        controller->has_constraints = controller->has_gradients = 0;
    }
    frame->distance = 0.0;
    for (int i = 0; i < n; i++)
        if (frame->origin[i] != 0.0)
            frame->distance = larger(frame->distance, fabs(frame->origin[i]) / mode->scale[i]);
}
