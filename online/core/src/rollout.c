/* Plans, made by running the model from the measured state. */
#include <math.h>

#include "controller.h"

/* u = offset + gain (x - center) */
SH_INLINE void feed_back(const sh_tables *tables, double *u, const double *offset, const double *gain,
                         const double *x, const double *center)
{
    const int n = STATES(tables);
    for (int i = 0; i < INPUTS(tables); i++) {
        double sum = 0.0;
        for (int j = 0; j < n; j++) sum += gain[i * n + j] * (x[j] - center[j]);
        u[i] = offset[i] + sum;
    }
}

/* The simplex of the fan that holds x: the one whose least barycentric weight is greatest. */
static int piece_of(const sh_law *law, const double *x, int n)
{
    int best = 0;
    double best_weight = -HUGE_VAL;
    for (int piece = 0; law->pieces > 1 && piece < law->pieces; piece++) {
        double least = HUGE_VAL;
        for (int i = 0; i < n && least > best_weight; i++) {
            const double *selector = law->selectors + ((size_t)piece * n + i) * n;
            double weight = 0.0;
            for (int j = 0; j < n; j++) weight += selector[j] * (x[j] - law->center[j]);
            least = smaller(least, weight);
        }
        if (least > best_weight) {
            best = piece;
            best_weight = least;
        }
    }
    return best;
}

/* Move u into the edge's input set, whatever it holds: clip it, then pull it toward an inner point. */
static void make_admissible(const sh_tables *tables, const sh_edge *edge, double *u)
{
    const int m = INPUTS(tables);
    const sh_polytope *allowed = &edge->allowed;
    double share = 1.0;
    for (int i = 0; i < m; i++) {
        if (u[i] < allowed->lower[i]) u[i] = allowed->lower[i];
        if (u[i] > allowed->upper[i]) u[i] = allowed->upper[i];
        u[i] = fabs(u[i]) < 1e100 ? u[i] - edge->inner[i] : 0.0;
    }
    for (int i = 0; i < allowed->rows.count; i++) {
        const double limit = allowed->rows.limits[i] - tables->backoff[0];
        const double room = larger(limit - row_times(&allowed->rows, i, edge->inner, m), 0.0);
        const double used = row_times(&allowed->rows, i, u, m);
        if (used > room) share = smaller(share, room / used);
    }
    for (int i = 0; i < m; i++) u[i] = edge->inner[i] + share * u[i];
}

/* Follow the guide with feedback, without which rounding explodes on unstable plants; after it follow the
 * laws. Where there is none, or when `rescuing`, steer toward the centres within the input sets. */
static void roll_out(const sh_controller *controller, sh_guide guide, int rescuing, double *plan)
{
    const sh_tables *tables = controller->tables;
    const int n = STATES(tables), m = INPUTS(tables), stride = STRIDE(tables);
    const double *x = controller->solver.start;
    double *u = controller->solver.scratch[0];
    for (int k = 0; k < tables->horizon; k++) {
        const sh_edge *edge = edge_at(controller, k);
        const sh_law *law = &edge->law;
        double *w = plan + k * stride;
        if (k < guide.count) {
            const double *row = guide.rows + k * stride;
            feed_back(tables, u, row + n, edge->gain, x, k ? row - stride : guide.start);
            if (rescuing) make_admissible(tables, edge, u);
        } else if (law->pieces && !rescuing) {
            feed_back(tables, u, law->offset, law->gains + (size_t)piece_of(law, x, n) * m * n, x,
                      law->center);
        } else {
            feed_back(tables, u, edge->steady, edge->gain, x, mode_at(controller, k)->center);
            make_admissible(tables, edge, u);
        }
        FOR_PACKS (j, n) {
            const double *columns = edge->dynamics.columns + j;
            const pack drift = combined(load(edge->dynamics.offset + j), x, n, columns, stride);
            store(w + j, combined(drift, u, m, columns + n * stride, stride));
        }
        for (int i = 0; i < m; i++) w[n + i] = u[i];
        x = w;
    }
}
