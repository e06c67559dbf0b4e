"""Polytopic uncertainty: ranges of models, and the vertex models that enclose them."""
