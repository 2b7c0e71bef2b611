//! Timers whose deadline has passed, on the real clock. Each case runs on tokio's timer too.
