/* Sets that extend along rays. docs/theory/unbounded.md says why the virtual inputs need never be applied. */
#include "controller.h"

/* Placing a set along several rays takes so many sweeps, which bounds the work of a fallback. */
#define RAY_SWEEPS 64
/* A facet whose slope along a ray is below this share of the steepest is parallel to it. */
#define PARALLEL_SHARE 1e-9

SH_INLINE const double *ray_at(const sh_tables *tables, int j)
{
    return tables->rays + j * PADDED(tables->sizes.n);
}

/* Whether the state could not grow along every ray under a limit with this normal. */
static int faces_ray(const sh_tables *tables, const double *normal)
{
    const double size = normal_size(normal, tables->sizes.states);
    for (int j = 0; j < tables->sizes.rays; j++) {
        double slope = 0.0;
        for (int i = 0; i < tables->sizes.states; i++) {
            const double term = normal[i] / size * ray_at(tables, j)[i];
            slope += term - tables->ray_rounding * fabs(term);
        }
        if (slope > 0.0) return 1;
    }
    return 0;
}

/* Whether the request has a bound or a half-space that faces along a ray. */
static int blocks_ray(const sh_tables *tables, const sh_request *request)
{
    const sh_sizes *sizes = &tables->sizes;
    for (int r = 0; r < 2 * sizes->bounded; r++) {
        const int is_lower = r >= sizes->bounded;
        const sh_sequence given = sequence_of(is_lower ? request->lower : request->upper,
                                              (int)tables->moving.quantities[r - is_lower * sizes->bounded]);
        if (!faces_ray(tables, tables->moving.normals + r * PADDED(sizes->n + sizes->m))) continue;
        for (int i = 0; i < given.count; i++)
            if (fabs(given.values[i]) < SH_NO_BOUND) return 1;
    }
    for (int r = 0; r < request->half_space_stages * sizes->half_spaces; r++) {
        const double *normal = request->half_space_normals + r * sizes->states;
        if (request->half_space_limits[r] < endless_limit(normal_size(normal, sizes->states)) &&
            faces_ray(tables, normal))
            return 1;
    }
    return 0;
}

/* Move the remembered plan along the rays, by this step's virtual inputs, which the plant does not get. */
static void translate_memory(sh_controller *controller)
{
    const sh_tables *tables = TABLES(controller);
    const sh_edge_table *edge = edge_at(controller, 0);
    const sh_memory *memory = &controller->memory;
    const double *along = tables->modes[memory->mode].slide->along_rays;
    for (int j = 0; memory->age && j < tables->sizes.rays; j++) {
        const int input = edge->inputs + j;
        const double offset = edge->scale[input] * controller->plan[tables->sizes.n + input];
        if (offset > 0.0)
            translate_plan(controller, edge->target, offset, ray_at(tables, j),
                           along + j * PADDED(tables->sizes.d));
    }
}

/* Return the t at which x - t ray is in the middle of the set's chord, or passes the set by. */
static double to_the_middle(const sh_sizes *sizes, const sh_constraints *member, const double *x,
                            const double *ray)
{
    const int n = sizes->n, stride = PADDED(n + sizes->m);
    const sh_rows *rows = member->rows;
    if (member->cones_count) {
        double product = 0.0, square = 0.0;
        for (int i = 0; i < n; i++) {
            const double *row = member->cones->tail + i * stride, along = plain_dot(row, ray, n);
            product += along * (plain_dot(row, x, n) + member->cones->offset[i]);
            square += along * along;
        }
        return product / square;
    }
    double steepest = 0.0, least = -HUGE_VAL, most = HUGE_VAL;
    for (int i = 0; i < rows->count; i++)
        steepest = larger(steepest, fabs(plain_dot(rows->matrix + i * stride, ray, n)));
    for (int i = 0; i < rows->count; i++) {
        const double *row = rows->matrix + i * stride, slope = plain_dot(row, ray, n);
        const double excess = plain_dot(row, x, n) - rows->limit[i];
        if (slope > PARALLEL_SHARE * steepest) least = larger(least, excess / slope);
        if (slope < -PARALLEL_SHARE * steepest) most = smaller(most, excess / slope);
    }
    return 0.5 * (least + most);
}

/* Guess how far along each ray the stored set must move to hold the start, by coordinate descent, and write
 * that as a scale and shift. */
static void move_to_hold_start(const sh_controller *controller, double *coordinates)
{
    const sh_tables *tables = TABLES(controller);
    const sh_problem *problem = PROBLEM(controller);
    const int n = STATES(problem), d = SCALE_SHIFT(problem), rays = tables->sizes.rays;
    double *x = controller->scratch[0], *ray = controller->scratch[1], *offsets = controller->scratch[2];
    copy(x, problem->start, n);
    add_origin(controller, mode_at(controller, 0), 1.0, x);
    fill(offsets, 0.0, rays);
    for (int sweep = 0; sweep < (rays > 1 ? RAY_SWEEPS : 1); sweep++) {
        for (int j = 0; j < rays; j++) {
            fill(ray, 0.0, n);
            translate(tables, controller->mode, 1.0, ray_at(tables, j), ray);
            const double further =
                larger(to_the_middle(&tables->sizes, mode_at(controller, 0)->member, x, ray), -offsets[j]);
            offsets[j] += further;
            add_multiple(x, -further, ray, n);
        }
    }
    combine(coordinates, NULL, offsets, rays, mode_at(controller, 0)->slide->along_rays, d);
    shift_into_frame(controller, coordinates);
}

/* Extend a terminal weight on the plant's states to the offsets, which are a part of the true state. */
static void weigh_offsets(const sh_tables *tables, double *weight)
{
    const int n = tables->sizes.n, states = tables->sizes.states, side = PADDED(n);
    const double *in_states = tables->cost.columns;
    for (int i = states; tables->sizes.rays && i < n; i++) {
        const double *own = in_states + i * PADDED(tables->sizes.terms);
        for (int j = 0; j <= i; j++)
            weight[i * side + j] = weight[j * side + i] = plain_dot(weight + j * side, own, states);
    }
}
