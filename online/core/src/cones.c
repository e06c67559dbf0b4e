/* The ellipsoids, as second-order cones with Nesterov-Todd scaling. Each function has a twin in rows.c.
 *
 * With J = diag(1, -I) and the scaling point p, the scaling is W = eta [p0 p1'; p1 I + p1 p1' / (1 + p0)].
 * It satisfies W z = inv(W) s, and inv(W)^2 = (2 J p p' J - J) / eta^2 plays the part of z / s.
 */
#include <math.h>

#include "solver.h"

#define CONE_VECTORS 7
#define FOR_CONES(cone, solver) \
    for (sh_cone *cone = (solver)->cones; cone < (solver)->cones + (solver)->cone_count; cone++)

SH_INLINE double cone_dot(sh_cone_vector a, sh_cone_vector b, int n)
{
    return a.head * b.head + dot(a.tail, b.tail, n);
}

/* a' J b */
SH_INLINE double minkowski(sh_cone_vector a, sh_cone_vector b, int n)
{
    return a.head * b.head - dot(a.tail, b.tail, n);
}

/* to = a x + b y */
SH_INLINE void blend(double *to, double a, const double *x, double b, const double *y, int n)
{
    FOR_PACKS (i, n) store(to + i, a * load(x + i) + b * load(y + i));
}

/* to = W v / eta for direction 1, and eta inv(W) v for direction -1. */
SH_INLINE sh_cone_vector rotated(double *to, sh_cone_vector point, double direction, sh_cone_vector v, int n)
{
    const double along = dot(point.tail, v.tail, n);
    blend(to, 1.0, v.tail, direction * v.head + along * (1.0 / (1.0 + point.head)), point.tail, n);
    return (sh_cone_vector){point.head * v.head + direction * along, to};
}

/* to = base + factor inv(W)^2 v */
SH_INLINE void add_weighted(sh_cone_vector *to, sh_cone_vector base, double factor, const sh_cone *cone,
                            sh_cone_vector v, int n)
{
    const double scale = factor * cone->weight, along = 2.0 * minkowski(cone->point, v, n);
    to->head = base.head + scale * (along * cone->point.head - v.head);
    FOR_PACKS (i, n)
        store(to->tail + i,
              load(base.tail + i) + scale * (load(v.tail + i) - along * load(cone->point.tail + i)));
}

/* One over the longest step from v along dv that stays in the cone. */
SH_INLINE double cone_room(sh_cone_vector v, double inverse_det, sh_cone_vector dv, int n)
{
    const double b = minkowski(v, dv, n) * inverse_det, c = minkowski(dv, dv, n) * inverse_det;
    return sqrt(larger(b * b - c, 0.0)) - b;
}

static void cones_collect(sh_solver *solver)
{
    const int stride = STRIDE(solver);
    double *storage = solver->cone_storage;
    solver->cone_count = 0;
    for (int k = 0; k < solver->horizon; k++) {
        if (!solver->stages[k].ellipsoid) continue;
        sh_cone *cone = &solver->cones[solver->cone_count++];
        sh_cone_vector *vectors[CONE_VECTORS] = {&cone->s,        &cone->z,   &cone->ds,   &cone->dz,
                                                 &cone->residual, &cone->aim, &cone->point};
        cone->ellipsoid = solver->stages[k].ellipsoid;
        cone->stage = k;
        fill(storage, 0.0, CONE_VECTORS * stride);
        for (int i = 0; i < CONE_VECTORS; i++, storage += stride)
            *vectors[i] = (sh_cone_vector){0.0, storage};
    }
}

/* Start at the centre of each ellipsoid. */
static void cones_start(sh_solver *solver, double slack, double mu)
{
    FOR_CONES (cone, solver) {
        cone->s.head = slack;
        cone->z.head = mu / slack;
    }
}

static double cones_start_residual(sh_solver *solver)
{
    const int n = STATES(solver), stride = STRIDE(solver);
    double largest = 0.0, *offset = solver->scratch[0];
    FOR_CONES (cone, solver) {
        blend(offset, 1.0, cone->ellipsoid->center, -1.0, solver->w + cone->stage * stride, n);
        cone->residual.head = cone->s.head - (1.0 - solver->stages[cone->stage].backoff);
        FOR_PACKS (i, n)
            store(cone->residual.tail + i,
                  combined(load(cone->s.tail + i), offset, n, cone->ellipsoid->transposed + i, stride));
        largest = larger(largest, sqrt(cone_dot(cone->residual, cone->residual, n)));
    }
    return largest;
}

SH_INLINE double cones_weigh(sh_solver *solver, int n)
{
    double gap = 0.0;
    FOR_CONES (cone, solver) {
        const double over_s = 1.0 / sqrt(minkowski(cone->s, cone->s, n));
        const double over_z = 1.0 / sqrt(minkowski(cone->z, cone->z, n));
        const double product = cone_dot(cone->s, cone->z, n);
        const double half = 1.0 / sqrt(2.0 + 2.0 * product * over_s * over_z);
        cone->point.head = half * (over_s * cone->s.head + over_z * cone->z.head);
        blend(cone->point.tail, half * over_s, cone->s.tail, -half * over_z, cone->z.tail, n);
        cone->inverse_det_s = over_s * over_s;
        cone->inverse_det_z = over_z * over_z;
        cone->weight = over_s / over_z;
        gap += product;
    }
    return gap;
}

/* Add G' inv(W)^2 G = (L' L + 2 (L' p1) (L' p1)') / eta^2 to the lower triangle. */
SH_INLINE void cone_add_curvature(const sh_solver *solver, const sh_cone *cone, double *matrix, int n,
                                  int stride)
{
    double *normal = solver->scratch[0];
    FOR_PACKS (i, n)
        store(normal + i, combined(repeated(0.0), cone->point.tail, n, cone->ellipsoid->factor + i, stride));
    for (int i = 0; i < n; i++) {
        FOR_PACKS (j, i + 1) {
            const pack entries =
                load(cone->ellipsoid->gram + i * stride + j) + 2.0 * normal[i] * load(normal + j);
            store(matrix + i * stride + j, load(matrix + i * stride + j) + cone->weight * entries);
        }
    }
}

/* gradient += G' multiplier */
SH_INLINE void cone_add_gradient(sh_solver *solver, const sh_cone *cone, sh_cone_vector multiplier, int n,
                                 int stride)
{
    double *gradient = solver->gradient + cone->stage * stride;
    FOR_PACKS (i, n)
        store(gradient + i, load(gradient + i) - combined(repeated(0.0), multiplier.tail, n,
                                                          cone->ellipsoid->factor + i, stride));
}

/* aim = inv(W) t, where t solves (W z) o t = mu e - second_order (inv(W) ds) o (W dz) in the Jordan product.
 * The factors eta cancel, so plain rotations do. */
SH_INLINE void cone_correct(const sh_solver *solver, sh_cone *cone, double mu, double second_order, int n)
{
    const sh_cone_vector a = rotated(solver->scratch[0], cone->point, -1.0, cone->ds, n);
    const sh_cone_vector b = rotated(solver->scratch[1], cone->point, 1.0, cone->dz, n);
    const sh_cone_vector lambda = rotated(solver->scratch[2], cone->point, -1.0, cone->s, n);
    const sh_cone_vector wanted = {mu - second_order * cone_dot(a, b, n), a.tail};
    blend(wanted.tail, -second_order * b.head, a.tail, -second_order * a.head, b.tail, n);
    const sh_cone_vector t = {minkowski(lambda, wanted, n) * cone->inverse_det_s, b.tail};
    blend(t.tail, 1.0 / lambda.head, wanted.tail, -t.head * (1.0 / lambda.head), lambda.tail, n);
    cone->aim = rotated(cone->aim.tail, cone->point, -1.0, t, n);
}

SH_INLINE void cones_aim(sh_solver *solver, double mu, double second_order, int n, int stride)
{
    FOR_CONES (cone, solver) {
        if (mu == 0.0) {
            cone->aim.head = 0.0;
            fill(cone->aim.tail, 0.0, n);
        } else {
            cone_correct(solver, cone, mu, second_order, n);
        }
        add_weighted(&cone->dz, cone->aim, solver->mended, cone, cone->residual, n);
        cone_add_gradient(solver, cone, cone->dz, n, stride);
    }
}

SH_INLINE sh_room cones_follow(sh_solver *solver, sh_room room, int n, int stride)
{
    FOR_CONES (cone, solver) {
        const double *dx = solver->dw + cone->stage * stride;
        cone->ds.head = -solver->mended * cone->residual.head;
        FOR_PACKS (i, n)
            store(cone->ds.tail + i, combined(-solver->mended * load(cone->residual.tail + i), dx, n,
                                              cone->ellipsoid->transposed + i, stride));
        cone->dz.head = cone->aim.head - cone->z.head;
        blend(cone->dz.tail, 1.0, cone->aim.tail, -1.0, cone->z.tail, n);
        add_weighted(&cone->dz, cone->dz, -1.0, cone, cone->ds, n);
        room.primal = larger(room.primal, cone_room(cone->s, cone->inverse_det_s, cone->ds, n));
        room.dual = larger(room.dual, cone_room(cone->z, cone->inverse_det_z, cone->dz, n));
        room.cross += cone_dot(cone->ds, cone->dz, n);
    }
    return room;
}

SH_INLINE void cones_advance(sh_solver *solver, double primal, double dual, int n)
{
    FOR_CONES (cone, solver) {
        cone->s.head += primal * cone->ds.head;
        cone->z.head += dual * cone->dz.head;
        add_multiple(cone->s.tail, primal, cone->ds.tail, n);
        add_multiple(cone->z.tail, dual, cone->dz.tail, n);
    }
}
