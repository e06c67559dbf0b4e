/* The safety check. It reads only the tables and the plan, and every comparison fails on NaN. */
#include <math.h>

#include "controller.h"

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The safety check needs NaN and infinity; compile without -ffast-math and -ffinite-math-only."
#endif

SH_INLINE int all_finite(const double *values, int count)
{
    for (int i = 0; i < count; i++)
        if (!(fabs(values[i]) < HUGE_VAL)) return 0;
    return 1;
}

SH_INLINE double row_times(const sh_rows *rows, int row, const double *point, int size)
{
    double sum = 0.0;
    for (int j = 0; j < size; j++) sum += rows->columns[j * rows->count + row] * point[j];
    return sum;
}

SH_INLINE int within_rows(const sh_rows *rows, const double *point, int size, double tolerance)
{
    for (int i = 0; i < rows->count; i++)
        if (!(row_times(rows, i, point, size) - rows->limits[i] <= tolerance)) return 0;
    return 1;
}

SH_INLINE int within_polytope(const sh_polytope *region, const double *point, int size, double tolerance)
{
    for (int i = 0; i < size; i++)
        if (!(point[i] - region->upper[i] <= tolerance && region->lower[i] - point[i] <= tolerance)) return 0;
    return within_rows(&region->rows, point, size, tolerance);
}

static int within_set(const sh_tables *tables, const sh_set *set, const double *x)
{
    const int n = STATES(tables), stride = STRIDE(tables);
    const sh_ellipsoid *ellipsoid = &set->ellipsoid;
    double squared = 0.0;
    if (!ellipsoid->center) return within_rows(&set->facets, x, n, tables->tolerance);
    for (int i = 0; i < n; i++) {
        double entry = 0.0;
        for (int j = i; j < n; j++)
            entry += ellipsoid->factor[i * stride + j] * (x[j] - ellipsoid->center[j]);
        squared += entry * entry;
    }
    return squared <= 1.0 + 2.0 * tables->tolerance;
}

/* Test every constraint, with no back-off, on a plan that roll_out wrote. */
static int passes(const sh_controller *controller, const double *plan)
{
    const sh_tables *tables = controller->tables;
    const int n = STATES(tables), m = INPUTS(tables);
    for (int k = 0; k < tables->horizon; k++) {
        const double *w = plan + k * STRIDE(tables);
        const sh_set *set = set_at(controller, k);
        if (!all_finite(w, n + m) ||
            !within_polytope(&mode_at(controller, k + 1)->safe, w, n, tables->tolerance) ||
            !within_polytope(&edge_at(controller, k)->allowed, w + n, m, tables->tolerance) ||
            (set && !within_set(tables, set, w)))
            return 0;
    }
    return 1;
}
