//! The timeouts of the `http` feature.
