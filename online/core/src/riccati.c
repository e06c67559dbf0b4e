/* The Newton system, by a Riccati recursion: minimise dw' H dw / 2 + gradient' dw under the dynamics.
 *
 * The inputs of a stage are eliminated one at a time, the last first. That is an LDL' factorisation,
 * and it leaves for each input du = -feedforward - gains' (dx, the inputs before it).
 */
#include <float.h>

#include "solver.h"

/* Active constraints have weights of 1e12 and more, and eliminating them leaves rounding noise that could
 * make the cost-to-go indefinite. Raising the diagonal by that noise only damps the step. */
#define NOISE (4.0 * DBL_EPSILON)

/* hessian = the cost-to-go of stage k's state, from what `joint` holds of the later stages. */
SH_INLINE void gather_state_curvature(sh_solver *solver, int k, const double *noise, int *blocks_left,
                                      int *cones_left, int n, int stride)
{
    double *hessian = solver->hessian;
    const double *joint = solver->joint, *weight = solver->stages[k].state_weight;
    const double *diagonal = solver->diagonal + k * stride;
    for (int i = 0; i < n; i++)
        FOR_PACKS (j, i + 1)
            store(hessian + i * stride + j, load(joint + i * stride + j) + load(weight + i * stride + j));
    if (*cones_left && solver->cones[*cones_left - 1].stage == k)
        cone_add_curvature(solver, &solver->cones[--*cones_left], hessian, n, stride);
    while (*blocks_left && solver->blocks[*blocks_left - 1].stage == k &&
           !solver->blocks[*blocks_left - 1].first)
        block_add_curvature(solver, &solver->blocks[--*blocks_left], hessian);
    for (int i = 0; i < n; i++) {
        hessian[i * stride + i] = (1.0 + NOISE) * hessian[i * stride + i] + (diagonal[i] + NOISE * noise[i]);
        /* An unstable plant would amplify any asymmetry. */
        for (int j = 0; j < i; j++) hessian[j * stride + i] = hessian[i * stride + j];
    }
}

SH_INLINE void riccati_factor(sh_solver *solver, int n, int m)
{
    const int size = n + m, stride = PADDED(size);
    double *hessian = solver->hessian, *product = solver->product, *joint = solver->joint;
    double *noise = solver->scratch[1];
    int blocks_left = solver->block_count, cones_left = solver->cone_count;
    fill(joint, 0.0, n * stride);
    fill(noise, 0.0, n);
    for (int k = solver->horizon - 1; k >= 0; k--) {
        const sh_stage *stage = &solver->stages[k];
        const double *F = stage->dynamics->rows, *diagonal = solver->diagonal + k * stride;
        gather_state_curvature(solver, k, noise, &blocks_left, &cones_left, n, stride);

        /* joint = the curvature in (x before the step, u) */
        multiply_transposed(product, hessian, F, n, n, size, stride, 0);
        multiply_transposed(joint, F, product, size, n, size, stride, 1);
        add_multiple(joint + n * stride, 1.0, stage->input_weight, m * stride);
        if (blocks_left && solver->blocks[blocks_left - 1].stage == k)
            block_add_curvature(solver, &solver->blocks[--blocks_left], joint);
        for (int i = 0; i < size; i++) noise[i] = joint[i * stride + i];

        for (int input = m - 1; input >= 0; input--) {
            const int p = n + input;
            const double *row = joint + p * stride;
            double *gains = solver->gains + (k * m + input) * stride;
            const double inverse = 1.0 / (larger(row[p], 0.0) + (diagonal[p] + NOISE * noise[p]));
            solver->inverse_pivots[k * m + input] = inverse;
            FOR_PACKS (j, p) {
                const pack entries = inverse * load(row + j);
                store(gains + j, entries);
                for (int i = j; i < p; i++)
                    store(joint + i * stride + j, load(joint + i * stride + j) - row[i] * entries);
            }
        }
    }
}

/* Carry the gradient back to the inputs. Return its squared norm in the inverse of the Hessian. */
SH_INLINE double riccati_backward(sh_solver *solver, int n, int m)
{
    const int size = n + m, stride = PADDED(size);
    double *costate = solver->scratch[0], *carried = solver->scratch[1], decrement = 0.0;
    fill(carried, 0.0, size);
    for (int k = solver->horizon - 1; k >= 0; k--) {
        const double *F = solver->stages[k].dynamics->rows, *gradient = solver->gradient + k * stride;
        FOR_PACKS (j, n) store(costate + j, load(carried + j) + load(gradient + j));
        FOR_PACKS (j, size) store(carried + j, combined(repeated(0.0), costate, n, F + j, stride));
        for (int input = m - 1; input >= 0; input--) {
            const double slope = carried[n + input] + gradient[n + input];
            const double step = slope * solver->inverse_pivots[k * m + input];
            solver->feedforward[k * m + input] = step;
            decrement += slope * step;
            add_multiple(carried, -slope, solver->gains + (k * m + input) * stride, n + input);
        }
    }
    return decrement;
}

/* Run the closed loop: into w from the start, with the dynamics' offsets; or into dw from zero, without. */
SH_INLINE void riccati_forward(sh_solver *solver, int from_start, int n, int m)
{
    const int size = n + m, stride = PADDED(size);
    double *w = from_start ? solver->w : solver->dw;
    const double *x = from_start ? solver->start : solver->scratch[0];
    fill(solver->scratch[0], 0.0, n);
    for (int k = 0; k < solver->horizon; k++, x = w, w += stride) {
        const sh_dynamics *dynamics = solver->stages[k].dynamics;
        double *u = solver->feedforward + k * m;
        for (int input = 0; input < m; input++) {
            const double *gains = solver->gains + (k * m + input) * stride;
            double value = from_start ? 0.0 : -u[input];
            for (int j = 0; j < n; j++) value -= gains[j] * x[j];
            for (int j = 0; j < input; j++) value -= gains[n + j] * u[j];
            u[input] = value;
        }
        FOR_PACKS (j, size) {
            const pack offset = from_start ? load(dynamics->offset + j) : repeated(0.0);
            const pack drift = combined(offset, x, n, dynamics->columns + j, stride);
            store(w + j, combined(drift, u, m, dynamics->columns + n * stride + j, stride));
        }
    }
}
