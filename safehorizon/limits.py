"""Sizes past which input is refused at once, before any work or allocation."""

STATES = 200
INPUTS = 100
OUTPUTS = 200
MODELS = 256
DISTURBANCES = 200
MODES = 5_000
TRANSITIONS = 50_000
ROWS = 20_000
HALF_SPACES = 100
HORIZON = 5_000
HORIZON_ENTRIES = 50_000_000
STEPS = 5_000_000
RUNS = 1_000_000
FILE_BYTES = 256 * 2**20
MATRIX_ENTRIES = ROWS * STATES

# A larger plant is not refused, but gets robust sets and no tube of its own.
TUBE_STATES = 100

# A row is measured by its length, whose square would underflow if its entries were all much smaller.
SHORTEST_ROW = 1e-100

# Solvers and MATLAB users write 1e20 for "no bound".
NO_BOUND = 1e20
