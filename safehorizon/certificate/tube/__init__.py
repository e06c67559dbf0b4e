"""The tube around a nominal plan, for transitions that share A and B. docs/theory/tube.md has the proof."""
