//! Tests whose dependencies are slow to build, or newer than the library needs, kept apart so that the others can run without them.

/// Runs the code in the manual's page on pacing as doc tests.
#[cfg(all(doctest, feature = "quinn", feature = "recipes"))]
#[doc = include_str!("../../../docs/pacing.md")]
struct Pacing;
