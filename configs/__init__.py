"""The problems shipped with the package."""
