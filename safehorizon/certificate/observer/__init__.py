"""The observer of a plant with sensors. docs/theory/observer.md has the proofs."""
