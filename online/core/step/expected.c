/* Whether some convex combination of the models, with some disturbance in its box, explains the last step.
 *
 * The errors that they allow, less the error that was seen, form a convex set. Wolfe's method (Finding the
 * nearest point in a polytope, 1976) looks for its point nearest to 0. The answer is no only where a plane is
 * found that separates the two.
 */
#include "controller.h"

/* Wolfe's method ends after a few rounds for each point that it can hold. This bounds its work where rounding
 * cycles. */
#define MOST_ROUNDS_PER_POINT 8
/* A point depends on the others if they leave only this share of its squared length, as rounding can. */
#define DEPENDENT_SQUARE BY_PRECISION(1e-24, 1e-10)

/* Wolfe's corral: `count` points of the set, and the weights that make the nearest point so far. */
typedef struct {
    const sh_edge_table *edge;
    const double *forecast;
    int n, p, count, capacity;
    double *middles; /* the middle of each model's part of the set */
    double *points, *basis, *triangle, *weights, *affine;
} sh_corral;

/* Write the point of the set that is lowest along `direction`. */
static void lowest_point(const sh_corral *corral, const double *direction, double *point)
{
    const int n = corral->n;
    int best = 0;
    double lowest = HUGE_VAL;
    for (int i = 0; i < corral->edge->mismatches_count; i++) {
        double height = dot(direction, corral->middles + i * PADDED(n), n);
        for (int j = 0; j < corral->p; j++)
            if (isnan(corral->forecast[j]))
                height -= fabs(dot(direction, corral->edge->mismatches[i].disturbance + j * PADDED(n), n));
        if (height < lowest) {
            lowest = height;
            best = i;
        }
    }
    copy(point, corral->middles + best * PADDED(n), n);
    for (int j = 0; j < corral->p; j++) {
        const double *disturbance = corral->edge->mismatches[best].disturbance + j * PADDED(n);
        if (isnan(corral->forecast[j]))
            add_multiple(point, dot(direction, disturbance, n) > 0.0 ? -1.0 : 1.0, disturbance, n);
    }
}

/* Take out of `vector` its parts along the basis vectors 1 to count - 1. Twice, against cancellation. */
static void orthogonalise(const sh_corral *corral, double *vector, int count, double *parts)
{
    for (int j = 1; j < count; j++) parts[j] = 0.0;
    for (int pass = 0; pass < 2; pass++) {
        for (int j = 1; j < count; j++) {
            const double *axis = corral->basis + j * PADDED(corral->n), part = dot(axis, vector, corral->n);
            add_multiple(vector, -part, axis, corral->n);
            parts[j] += part;
        }
    }
}

/* Write the nearest point of the corral's affine hull, and its weights. Return 0 if the points are dependent.
 */
static int affine_nearest(sh_corral *corral, double *nearest)
{
    const int n = corral->n, count = corral->count, side = PADDED(corral->capacity);
    double *weights = corral->affine;
    for (int i = 1; i < count; i++) {
        double *axis = corral->basis + i * PADDED(n), *parts = corral->triangle + i * side;
        blend(axis, 1.0, corral->points + i * PADDED(n), -1.0, corral->points, n);
        const double before = dot(axis, axis, n);
        orthogonalise(corral, axis, i, parts);
        if (!(dot(axis, axis, n) > DEPENDENT_SQUARE * before)) return 0;
        parts[i] = sqrt(dot(axis, axis, n));
        blend(axis, 1.0 / parts[i], axis, 0.0, axis, n);
    }
    copy(nearest, corral->points, n);
    orthogonalise(corral, nearest, count, weights);
    weights[0] = 1.0;
    for (int i = count - 1; i > 0; i--) {
        double sum = -weights[i];
        for (int j = i + 1; j < count; j++) sum -= corral->triangle[j * side + i] * weights[j];
        weights[i] = sum / corral->triangle[i * side + i];
        weights[0] -= weights[i];
    }
    return 1;
}

/* Move toward the affine hull's nearest point, dropping each point whose weight runs out on the way. */
static int settle(sh_corral *corral, double *nearest)
{
    while (affine_nearest(corral, nearest)) {
        double share = 1.0;
        int spent = -1;
        for (int i = 0; i < corral->count; i++) {
            const double weight = corral->weights[i], fall = weight - corral->affine[i];
            if (corral->affine[i] < 0.0 && weight < share * fall) {
                share = weight / fall;
                spent = i;
            }
        }
        for (int i = 0; i < corral->count; i++)
            corral->weights[i] += share * (corral->affine[i] - corral->weights[i]);
        if (spent < 0) return 1;
        corral->weights[spent] = corral->weights[--corral->count];
        if (spent < corral->count)
            copy(corral->points + spent * PADDED(corral->n),
                 corral->points + corral->count * PADDED(corral->n), corral->n);
    }
    return 0;
}

static int is_separated(sh_corral *corral, double *nearest, double tolerance)
{
    const int n = corral->n;
    for (int round = 0; round < MOST_ROUNDS_PER_POINT * corral->capacity; round++) {
        const double distance = sqrt(dot(nearest, nearest, n));
        double *point = corral->points + corral->count * PADDED(n);
        if (distance <= tolerance || corral->count == corral->capacity) return 0;
        lowest_point(corral, nearest, point);
        if (!(dot(nearest, point, n) <= tolerance * distance) || !(distance < HUGE_VAL)) return 1;
        corral->weights[corral->count] = corral->count == 0;
        corral->count++;
        if (!settle(corral, nearest)) return 0;
    }
    return 0;
}

/* `error` is the scaled state less the nominal model's prediction. */
static int is_expected(const sh_controller *controller, const double *error, double tolerance)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    const sh_estimate *last = &controller->estimate;
    const sh_edge_table *edge = &TABLES(controller)->edges[last->edge];
    const int n = STATES(PROBLEM(controller)), p = sizes->p, most = (p + 1) * sizes->models;
    if (!p && sizes->models == 1) return dot(error, error, n) <= tolerance * tolerance;
    sh_corral corral = {.edge = edge, .forecast = last->forecast, .n = n, .p = p};
    double *nearest = controller->scratch[0];
    corral.capacity = (most < n ? most : n) + 2;
    corral.middles = controller->corral;
    corral.points = corral.middles + sizes->models * PADDED(n);
    corral.basis = corral.points + corral.capacity * PADDED(n);
    corral.triangle = corral.basis + corral.capacity * PADDED(n);
    corral.weights = corral.triangle + corral.capacity * PADDED(corral.capacity);
    corral.affine = corral.weights + PADDED(corral.capacity);
    for (int i = 0; i < edge->mismatches_count; i++) {
        const sh_map *mismatch = &edge->mismatches[i];
        double *middle = corral.middles + i * PADDED(n);
        blend(middle, 1.0, mismatch->offset, -1.0, error, n);
        if (i) combine(middle, middle, last->stage, n + INPUTS(PROBLEM(controller)), mismatch->columns, n);
        add_forecast(middle, mismatch->disturbance, last->forecast, p, n);
    }

    /* The nominal model, with the disturbance that fits best, settles most steps. */
    copy(nearest, corral.middles, n);
    for (int j = 0; j < p; j++) {
        const double w = -dot(edge->disturbance_inverse + j * PADDED(n), corral.middles, n);
        if (isnan(last->forecast[j]))
            add_multiple(nearest, larger(-1.0, smaller(w, 1.0)),
                         edge->mismatches->disturbance + j * PADDED(n), n);
    }
    return !is_separated(&corral, nearest, tolerance);
}
