"""The problem of a step as docs/theory states it, posed in cvxpy in the plant's own units.

It reads a System, the controller's options and a sets file. It uses none of the controller's tables or of the
code that builds them, so change it only to follow the docs.

It leaves out what the docs leave to the controller, and some rare cases:
- a tube of more than one step around robust polytopes or under vertex models, and a terminal step that a
  wide tube brings forward;
- robust sets under sensors, nominal sets for vertex models, and sets that a controller has shrunk;
- a backup that is lengthened or given up, limits that come too late, rays and `offset_free`;
- the inputs of a best effort, of a rejected step, and of the laws of slid sets and of polytopes.
"""
