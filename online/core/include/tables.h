/* A controller's constant data. `make tables` writes this file from schema.py, which explains it.
 * The last axis of every array is padded with zeros, as PADDED says. */
/* clang-format off */
#ifndef SH_TABLES_H
#define SH_TABLES_H

#define SH_TABLES_FINGERPRINT 574245950

#define SH_SIZES(X) \
    X(n) \
    X(m) \
    X(d) \
    X(p) \
    X(horizon) \
    X(preview) \
    X(stages) \
    X(side) \
    X(terminal_step) \
    X(last_terminal_step) \
    X(robust_terminal_step) \
    X(states) \
    X(inputs) \
    X(outputs) \
    X(changes) \
    X(measurements) \
    X(forecasts) \
    X(terms) \
    X(terminals) \
    X(move) \
    X(rays) \
    X(models) \
    X(safe_rows) \
    X(member_rows) \
    X(actuator_rows) \
    X(joint_rows) \
    X(robust_rows) \
    X(growth_rows) \
    X(terminal_rows) \
    X(slide_rows) \
    X(cones) \
    X(directions) \
    X(bounded) \
    X(half_spaces) \
    X(instants) \
    X(set_rows) \
    X(every) \
    X(path_feedback)

typedef struct {
    int n;
    int m;
    int d;
    int p;
    int horizon;
    int preview;
    int stages;
    int side;
    int terminal_step;
    int last_terminal_step;
    int robust_terminal_step;
    int states;
    int inputs;
    int outputs;
    int changes;
    int measurements;
    int forecasts;
    int terms;
    int terminals;
    int move;
    int rays;
    int models;
    int safe_rows;
    int member_rows;
    int actuator_rows;
    int joint_rows;
    int robust_rows;
    int growth_rows;
    int terminal_rows;
    int slide_rows;
    int cones;
    int directions;
    int bounded;
    int half_spaces;
    int instants;
    int set_rows;
    int every;
    int path_feedback;
} sh_sizes;

typedef struct {
    const double *lower;
    const double *upper;
    const double *lower_tolerance_unit;
    const double *upper_tolerance_unit;
} sh_box;

typedef struct {
    const double *matrix;
    const double *limit;
    const double *tolerance_unit;
    const double *disturbance;
    int count;
    int first;
    int end;
    const double *columns;
} sh_rows;

typedef struct {
    const double *tail;
    const double *offset;
    const double *disturbance;
    const double *head;
    double limit;
    double tolerance_unit;
    const double *columns;
    const double *gram;
} sh_cone;

typedef struct {
    const sh_rows *rows;
    const sh_cone *cones;
    int cones_count;
} sh_constraints;

typedef struct {
    const double *center;
    const double *pairs;
    int rounded;
    int input_class;
    int count;
} sh_outline;

typedef struct {
    const double *moves;
    sh_rows rows;
    const double *guess;
    const double *origin;
    const sh_outline *outlines;
    int outlines_count;
    const double *along_rays;
} sh_slide;

typedef struct {
    const double *shift;
    const double *scale;
    const double *terms;
    const double *present;
} sh_cost_view;

typedef struct {
    int dimension;
    int nominal;
    int first_edge;
    int backup;
    const double *shift;
    const double *scale;
    const sh_box *safe;
    const sh_rows *safe_rows;
    const double *safe_directions;
    const sh_constraints *member;
    const double *center_offset;
    const sh_slide *slides;
    int slides_count;
    const sh_cost_view *view;
    int terminal_index;
    const double *steady;
    const double *center;
    const double *steering_hessian;
    const double *regulator_hessian;
} sh_mode_table;

typedef struct {
    const double *matrix;
    const double *offset;
    const double *disturbance;
    const double *columns;
} sh_map;

typedef struct {
    const double *center;
    const double *offset;
    const double *gains;
    const double *selectors;
    int pieces;
} sh_piecewise_law;

typedef struct {
    int source;
    int target;
    int signal;
    int sibling;
    int inputs;
    int own_inputs;
    const double *shift;
    const double *scale;
    const double *least;
    const double *greatest;
    const double *least_change;
    const double *greatest_change;
    const sh_box *allowed;
    const sh_rows *actuator;
    const sh_rows *joint;
    const double *actuator_directions;
    const double *joint_directions;
    const sh_map *dynamics;
    const double *applied_columns;
    const sh_map *mismatches;
    int mismatches_count;
    const double *disturbance_inverse;
    const double *plant_disturbance;
    const double *forecast_column;
    const double *disturbance_middle;
    const double *disturbance_width;
    const double *forecast_lower;
    const double *forecast_upper;
    const double *forecast_effects;
    const double *forecast_lack;
    const double *tube_shares;
    const double *measured;
    const double *feedforward;
    const sh_rows *robust;
    const sh_constraints *growth;
    const double *ball;
    const sh_constraints *robust_terminal;
    const sh_constraints *one_step_terminal;
    const sh_constraints *nominal_terminal;
    const sh_piecewise_law *law;
    int input_class;
    const double *feedback;
    const double *observer_gain;
    const sh_rows *observer_limits;
    const double *bias_gain;
    const double *load_finder;
    const sh_cost_view *view;
    const double *steering;
    const double *steady;
    const double *inner;
} sh_edge_table;

typedef struct {
    const double *weight;
    const double *reference;
    const double *linear;
    const double *terminal;
} sh_weights;

typedef struct {
    const double *columns;
    const double *masks;
    sh_weights weights;
    int offset_free;
    double learning_rate;
    int terminal_follows;
} sh_cost_table;

typedef struct {
    const double *matrix;
    const double *first_innovation;
    double decay;
    double guaranteed_decay;
    double growth;
    double jump;
    double allowed;
    const double *error_bound;
    const double *spread;
} sh_observer_table;

typedef struct {
    const double *base;
    const double *responses;
    const double *largest;
} sh_tube_table;

typedef struct {
    const double *quantities;
    const double *starts_now;
    const double *normals;
    const double *directions;
    int first_slack;
    int has_radius;
    double tolerance_growth;
    double tolerance_unit;
} sh_moving_table;

typedef struct {
    sh_sizes sizes;
    const sh_mode_table *modes;
    int modes_count;
    const sh_edge_table *edges;
    int edges_count;
    sh_cost_table cost;
    sh_observer_table observer;
    sh_tube_table tube;
    sh_moving_table moving;
    const double *rays;
    double ray_rounding;
    const double *initial;
    const double *remembered_input;
    const double *previous_state;
    sh_box last_inputs;
    const double *steering_hessian;
    const double *regulator_hessian;
    int guarantees;
    int tight;
    double allowed_excess;
    double check_slack;
    double state_tolerance;
    double first_backoff;
    double last_backoff;
    double prediction_tolerance;
    double rounding_margin;
} sh_tables;

#endif
