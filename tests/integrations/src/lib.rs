//! Tests with dependencies that are slow to build, kept apart so that the examples do not build them.
