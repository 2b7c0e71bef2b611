//! Random numbers for jitter, without a dependency.

use std::hash::{BuildHasher, RandomState};

/// Returns an evenly spread number.
///
/// Each `RandomState` has new keys, but a forked process inherits its parent's sequence of them. So
/// this hashes the process's id, and the time too, since processes in containers can share an id.
pub(crate) fn draw() -> u64 {
    // Only Unix can fork, and some other targets have no process id.
    let process = cfg!(unix).then(std::process::id);
    RandomState::new().hash_one((process, std::time::Instant::now()))
}
