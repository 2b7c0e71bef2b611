//! Jitter in processes that were forked from one parent.

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Write};
use std::process;

use pairing_timer::{Duration, Instant, interval_at};

use crate::checks::{Setting, set};

const WORKERS: usize = 8;

/// The clock stands still, so the workers have only their ids to differ by.
pub fn forked_workers_draw_different_jitter() {
    // This gives the thread the random keys that its children inherit.
    let mut delays = HashSet::new();
    let (parent, (reader, mut writer)) = (process::id(), std::io::pipe().unwrap());
    set(Setting::Fixed, 1_000_000_000_000_000);
    set(Setting::Forks, WORKERS as u64);
    let start = Instant::now();
    if process::id() != parent {
        let (mut builder, hour) = (
            tokio::runtime::Builder::new_current_thread(),
            Duration::from_secs(3600),
        );
        let runtime = builder.enable_time().start_paused(true).build().unwrap();
        let delay = runtime.block_on(async {
            let mut ticks = interval_at(start, hour);
            ticks.set_jitter(hour);
            ticks.tick().await - start
        });
        writer.write_all(format!("{delay:?}\n").as_bytes()).unwrap();
        process::exit(0);
    }
    drop(writer);
    delays.extend(BufReader::new(reader).lines().map(Result::unwrap));
    set(Setting::Fixed, 0);
    assert_eq!(delays.len(), WORKERS, "{delays:?}");
}
