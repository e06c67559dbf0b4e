/* The linear inequalities: bounds, and blocks of general rows. */
#include <math.h>

#include "solver.h"

static int variable_count(const sh_solver *solver) { return solver->horizon * STRIDE(solver); }

static void add_block(sh_solver *solver, const sh_rows *rows, int stage, int first, int size)
{
    if (!rows || !rows->count) return;
    solver->blocks[solver->block_count++] = (sh_block){rows, stage, first, size, solver->count};
    for (int i = 0; i < rows->count; i++)
        solver->residual[solver->count++] = solver->stages[stage].backoff - rows->limits[i];
}

static void add_bounds(sh_solver *solver, const sh_polytope *region, int first, int size, double backoff)
{
    const int lower = variable_count(solver);
    for (int i = 0; i < size; i++) {
        if (region->upper[i] < SH_NO_BOUND) {
            solver->sign[first + i] = 1.0;
            solver->residual[first + i] = backoff - region->upper[i];
        }
        if (region->lower[i] > -SH_NO_BOUND) {
            solver->sign[lower + first + i] = -1.0;
            solver->residual[lower + first + i] = backoff + region->lower[i];
        }
    }
}

/* List the stages' inequalities, leaving -h in the residual. */
static void rows_collect(sh_solver *solver)
{
    const int n = STATES(solver), m = INPUTS(solver), stride = STRIDE(solver);
    solver->count = 2 * variable_count(solver);
    solver->block_count = 0;
    fill(solver->sign, 0.0, solver->count);
    fill(solver->residual, -1.0, solver->count);
    for (int k = 0; k < solver->horizon; k++) {
        const sh_stage *stage = &solver->stages[k];
        add_bounds(solver, stage->state, k * stride, n, stage->backoff);
        add_bounds(solver, stage->input, k * stride + n, m, stage->backoff);
        add_block(solver, &stage->input->rows, k, n, m);
        add_block(solver, &stage->state->rows, k, 0, n);
        add_block(solver, stage->facets, k, 0, n);
    }
}

/* image = G w */
static void rows_apply(const sh_solver *solver, const double *w, double *image)
{
    const int variables = variable_count(solver);
    const double *sign = solver->sign;
    FOR_PACKS (i, variables) {
        const pack entries = load(w + i);
        store(image + i, load(sign + i) * entries);
        store(image + variables + i, load(sign + variables + i) * entries);
    }
    for (int b = 0; b < solver->block_count; b++) {
        const sh_block block = solver->blocks[b];
        const sh_rows rows = *block.rows;
        const double *y = w + block.stage * STRIDE(solver) + block.first;
        FOR_PACKS (i, rows.count)
            store(image + block.start + i,
                  combined(repeated(0.0), y, block.size, rows.columns + i, rows.count));
    }
}

/* gradient = base + G' multipliers */
static void rows_gradient(const sh_solver *solver, const double *base, const double *multipliers)
{
    const int variables = variable_count(solver);
    const double *sign = solver->sign;
    double *gradient = solver->gradient;
    FOR_PACKS (i, variables)
        store(gradient + i, load(base + i) + load(sign + i) * load(multipliers + i) +
                                load(sign + variables + i) * load(multipliers + variables + i));
    for (int b = 0; b < solver->block_count; b++) {
        const sh_block block = solver->blocks[b];
        const sh_rows rows = *block.rows;
        for (int j = 0; j < block.size; j++)
            gradient[block.stage * STRIDE(solver) + block.first + j] +=
                dot(rows.columns + j * rows.count, multipliers + block.start, rows.count);
    }
}

/* Add a block's part of G' diag(weight) G to the lower triangle of its stage's matrix. */
static void block_add_curvature(const sh_solver *solver, const sh_block *block, double *matrix)
{
    const int count = block->rows->count, stride = STRIDE(solver);
    const double *columns = block->rows->columns, *weight = solver->weight + block->start;
    for (int i = 0; i < block->size; i++) {
        for (int j = 0; j <= i; j++) {
            pack sum = repeated(0.0);
            FOR_PACKS (row, count)
                sum += load(weight + row) * load(columns + i * count + row) * load(columns + j * count + row);
            matrix[(block->first + i) * stride + block->first + j] += lane_sum(sum);
        }
    }
}

/* Start with the slacks of the origin, which scaling has made the middle, and with every s z = mu. */
static void rows_start(sh_solver *solver, double least_slack, double mu)
{
    const int count = solver->count;
    double *s = solver->s, *z = solver->z;
    const double *minus_h = solver->residual;
    FOR_PACKS (i, count) {
        const pack slack =
            -lanewise_min(lanewise_min(load(minus_h + i), -load(minus_h + i)), repeated(-least_slack));
        store(s + i, slack);
        store(z + i, mu / slack);
    }
}

/* Complete the residual, now that there is a w. Return its largest magnitude. */
static double rows_start_residual(sh_solver *solver)
{
    const int count = solver->count;
    double *residual = solver->residual, *image = solver->ds;
    const double *s = solver->s;
    pack least = repeated(0.0);
    rows_apply(solver, solver->w, image);
    FOR_PACKS (i, count) {
        const pack r = load(image + i) + (load(s + i) + load(residual + i));
        store(residual + i, r);
        least = lanewise_min(least, lanewise_min(r, -r));
    }
    return -lane_min(least);
}

/* Compute the weights of the Newton system, and return s' z. */
static double rows_weigh(sh_solver *solver)
{
    const int count = solver->count, variables = variable_count(solver);
    const double *s = solver->s, *z = solver->z, *sign = solver->sign;
    double *inverse = solver->inverse, *weight = solver->weight, *diagonal = solver->diagonal;
    const pack regularisation = repeated(solver->regularisation);
    pack gap = repeated(0.0);
    FOR_PACKS (i, count) {
        const pack multiplier = load(z + i), product = load(s + i) * multiplier, reciprocal = 1.0 / product;
        store(inverse + i, reciprocal);
        store(weight + i, multiplier * reciprocal * multiplier);
        gap += product;
    }
    FOR_PACKS (i, variables)
        store(diagonal + i, regularisation + load(sign + i) * load(weight + i) -
                                load(sign + variables + i) * load(weight + variables + i));
    return lane_sum(gap);
}

/* Aim for s z = mu - second_order * ds dz, and set the gradient of that Newton system. */
static void rows_aim(sh_solver *solver, double mu, double second_order)
{
    const int count = solver->count;
    const double *z = solver->z, *ds = solver->ds, *inverse = solver->inverse;
    const double *weight = solver->weight, *residual = solver->residual, mended = solver->mended;
    double *aim = solver->aim, *dz = solver->dz;
    /* Until the step is known, dz holds what z + dz would be if w stood still. */
    if (mu == 0.0) {
        FOR_PACKS (i, count) {
            store(aim + i, repeated(0.0));
            store(dz + i, mended * load(weight + i) * load(residual + i));
        }
    } else {
        FOR_PACKS (i, count) {
            const pack over_s =
                (mu - second_order * load(ds + i) * load(dz + i)) * load(z + i) * load(inverse + i);
            store(aim + i, over_s);
            store(dz + i, over_s + mended * load(weight + i) * load(residual + i));
        }
    }
    rows_gradient(solver, solver->cost_gradient, dz);
}

/* Derive ds and dz from dw. */
static sh_room rows_follow(sh_solver *solver)
{
    const int count = solver->count;
    const double *s = solver->s, *z = solver->z, *inverse = solver->inverse, *aim = solver->aim;
    const double *weight = solver->weight, *residual = solver->residual, mended = solver->mended;
    double *ds = solver->ds, *dz = solver->dz;
    pack primal = repeated(0.0), dual = primal, cross = primal;
    rows_apply(solver, solver->dw, ds);
    FOR_PACKS (i, count) {
        const pack slack_step = -mended * load(residual + i) - load(ds + i);
        const pack multiplier_step = load(aim + i) - load(z + i) - load(weight + i) * slack_step;
        store(ds + i, slack_step);
        store(dz + i, multiplier_step);
        primal = lanewise_min(primal, slack_step * (load(z + i) * load(inverse + i)));
        dual = lanewise_min(dual, multiplier_step * (load(s + i) * load(inverse + i)));
        cross += slack_step * multiplier_step;
    }
    return (sh_room){-lane_min(primal), -lane_min(dual), lane_sum(cross)};
}

static void rows_advance(sh_solver *solver, double primal, double dual)
{
    add_multiple(solver->s, primal, solver->ds, solver->count);
    add_multiple(solver->z, dual, solver->dz, solver->count);
}
