"""The rewriting of a user's system into the core system, which is all that the stages compute with."""
