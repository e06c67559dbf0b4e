/* Solve the problems that random_problems.py wrote to standard input, and write the answers as doubles. */
#include <stdio.h>
#include <stdlib.h>

#include "rows.c"
#include "cones.c"
#include "riccati.c"
#include "farkas.c"
#include "solver.c"

/* Every array gets a heap block of its exact size, so that the address sanitizer sees any overrun. */
static void *owned[1 << 16];
static int owned_count;

static void *own(size_t bytes) { return owned[owned_count++] = malloc(bytes ? bytes : 1); }

static int read_count(void)
{
    double value;
    return fread(&value, sizeof value, 1, stdin) == 1 ? (int)value : -1;
}

static const double *read_array(void)
{
    const size_t count = read_count();
    double *array = own(count * sizeof(double));
    if (fread(array, sizeof(double), count, stdin) != count) exit(2);
    return array;
}

static sh_rows read_rows(sh_capacity *capacity)
{
    sh_rows rows;
    rows.count = read_count();
    rows.columns = read_array();
    rows.limits = read_array();
    capacity->rows += rows.count;
    capacity->blocks += rows.count > 0;
    return rows;
}

static const sh_polytope *read_polytope(sh_capacity *capacity)
{
    sh_polytope *region = own(sizeof *region);
    region->lower = read_array();
    region->upper = read_array();
    region->rows = read_rows(capacity);
    return region;
}

static sh_stage read_stage(sh_capacity *capacity)
{
    sh_stage stage = {0};
    sh_dynamics *dynamics = own(sizeof *dynamics);
    dynamics->rows = read_array();
    dynamics->columns = read_array();
    dynamics->offset = read_array();
    stage.dynamics = dynamics;
    stage.state_weight = read_array();
    stage.input_weight = read_array();
    stage.state = read_polytope(capacity);
    stage.input = read_polytope(capacity);
    sh_rows *facets = own(sizeof *facets);
    *facets = read_rows(capacity);
    stage.facets = facets;
    if (read_count()) {
        sh_ellipsoid *ellipsoid = own(sizeof *ellipsoid);
        ellipsoid->center = read_array();
        ellipsoid->factor = read_array();
        ellipsoid->transposed = read_array();
        ellipsoid->gram = read_array();
        stage.ellipsoid = ellipsoid;
        capacity->cones++;
    }
    return stage;
}

int main(int argc, char **argv)
{
    const int max_iterations = argc > 1 ? atoi(argv[1]) : 100;
    const sh_deadline never = {NULL, NULL, 0.0};
    for (int n; (n = read_count()) > 0;) {
        const int m = read_count(), horizon = read_count();
        const size_t variables = (size_t)horizon * PADDED(n + m);
        sh_capacity capacity = {0, 0, 0};
        sh_stage *stages = own(horizon * sizeof *stages);
        for (int k = 0; k < horizon; k++) stages[k] = read_stage(&capacity);

        sh_solver solver;
        sh_arena arena = {NULL, 0};
        solver_lay_out(&solver, &arena, n, m, horizon, capacity);
        /* All ones is NaN, which shows up any read of memory that the solver has not written. */
        arena = (sh_arena){memset(own(arena.used), 0xff, arena.used), 0};
        solver_lay_out(&solver, &arena, n, m, horizon, capacity);
        memcpy(solver.stages, stages, horizon * sizeof *stages);
        memcpy(solver.start, read_array(), n * sizeof(double));
        memcpy(solver.linear, read_array(), variables * sizeof(double));
        solver.cost_offset = 0.0;
        solver.cost_floor = *read_array();

        const double outcome = solve(&solver, max_iterations, &never), iterations = solver.iterations;
        fwrite(&outcome, sizeof outcome, 1, stdout);
        fwrite(&iterations, sizeof iterations, 1, stdout);
        fwrite(solver.w, sizeof(double), variables, stdout);
        while (owned_count) free(owned[--owned_count]);
    }
    return 0;
}
