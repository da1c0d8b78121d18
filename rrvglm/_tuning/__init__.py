"""Many fits at once: paths, the two cross-validations, and tests of rank."""
