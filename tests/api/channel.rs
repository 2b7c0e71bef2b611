//! The delay queue that many tasks fill.
