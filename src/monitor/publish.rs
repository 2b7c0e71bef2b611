//! Publishing a monitor's readings through the `metrics` crate.

use std::collections::BTreeMap;

use metrics::{
    Histogram, Label, Unit, counter, describe_counter, describe_gauge, describe_histogram, gauge,
    histogram,
};

use super::{Lateness, Monitor};

/// A recorder may keep every sample until it is scraped, so one call gives it about this many at most.
const MAX_SAMPLES: u64 = 1_000_000;

impl Monitor {
    /// Publishes this monitor's readings to the installed [`metrics`] recorder, each with `labels`. Needs
    /// the `metrics` feature.
    ///
    /// Call it every second or so from a thread of its own, which goes on while the workers are blocked.
    /// If you publish several runtimes or precise timers, tell them apart by their labels.
    ///
    /// | `pairing_timer_` + | Kind | Is |
    /// |---|---|---|
    /// | `live_timers` | gauge | [`Stats::live`](crate::Stats::live) |
    /// | `armed_total`, `moved_total`, `cancelled_total`, `fired_total`, `timed_out_total` | counter | the other [`stats`](Self::stats) |
    /// | `timeouts_total` | counter | [`timeouts_by_location`](Self::timeouts_by_location), with a `location` label of `file:line` |
    /// | `overdue_seconds` | gauge | [`overdue`](Self::overdue) |
    /// | `lateness_seconds` | histogram | a sample for each timer that [`lateness`](Self::lateness) has counted since the last call |
    ///
    /// Each sample is within 25% of the true lateness, and their sum is exact. If over a million timers
    /// have been counted since the last call, the samples are thinned out evenly to that many.
    ///
    /// # Examples
    ///
    /// ```
    /// use pairing_timer::{Duration, Timer};
    ///
    /// # #[tokio::main] async fn main() {
    /// let monitor = Timer::default().monitor();
    /// std::thread::spawn(move || loop {
    ///     monitor.publish_metrics(&[("runtime", "main")]);
    ///     std::thread::sleep(Duration::from_secs(1));
    /// });
    /// # }
    /// ```
    pub fn publish_metrics(&self, labels: &[(&str, &str)]) {
        let label = |&(key, value): &(&str, &str)| Label::new(key.to_owned(), value.to_owned());
        let labels = || labels.iter().map(label).collect::<Vec<_>>();
        let mut published = self.0.published().lock();
        let snapshot = self.0.snapshot();
        let recent = snapshot.lateness.since(&published);
        *published = snapshot.lateness;
        drop(published);

        let stats = snapshot.stats;
        for (name, value, help) in [
            (
                "pairing_timer_armed_total",
                stats.armed,
                "Timers that started to wait",
            ),
            (
                "pairing_timer_moved_total",
                stats.moved,
                "Resets of a waiting timer",
            ),
            (
                "pairing_timer_cancelled_total",
                stats.cancelled,
                "Timers dropped while waiting",
            ),
            (
                "pairing_timer_fired_total",
                stats.fired,
                "Timers that reached their deadline",
            ),
            (
                "pairing_timer_timed_out_total",
                stats.timed_out,
                "Timeouts that failed",
            ),
        ] {
            describe_counter!(name, help);
            counter!(name, labels()).absolute(value);
        }

        let name = "pairing_timer_timeouts_total";
        describe_counter!(name, "Timeouts that failed, by the line that made them");
        // Several timeouts may have been made in different columns of one line.
        let mut by_line = BTreeMap::<_, u64>::new();
        for (at, count) in snapshot.timeouts.highest_first() {
            *by_line.entry((at.file(), at.line())).or_default() += count;
        }
        for ((file, line), count) in by_line {
            let mut labels = labels();
            labels.push(Label::new("location", format!("{file}:{line}")));
            counter!(name, labels).absolute(count);
        }

        let name = "pairing_timer_live_timers";
        describe_gauge!(name, "Timers that are waiting");
        gauge!(name, labels()).set(stats.live as f64);

        let name = "pairing_timer_overdue_seconds";
        describe_gauge!(
            name,
            Unit::Seconds,
            "How long a timer has been due without being fired"
        );
        gauge!(name, labels()).set(self.overdue());

        let name = "pairing_timer_lateness_seconds";
        describe_histogram!(
            name,
            Unit::Seconds,
            "Time from a deadline until a task polled its timer"
        );
        record(&recent, &histogram!(name, labels()));
    }
}

/// Every sample is placed the same fraction of the way through its bucket: the one that gives the true sum.
fn record(lateness: &Lateness, histogram: &Histogram) {
    let in_seconds = |(range, count): (std::ops::Range<std::time::Duration>, u64)| {
        (
            range.start.as_secs_f64(),
            (range.end - range.start).as_secs_f64(),
            count,
        )
    };
    let buckets = || lateness.buckets().map(in_seconds);
    let least: f64 = buckets()
        .map(|(start, _, count)| start * count as f64)
        .sum();
    let room: f64 = buckets()
        .map(|(_, width, count)| width * count as f64)
        .sum();
    let fraction = ((lateness.sum().as_secs_f64() - least) / room).clamp(0.0, 1.0);
    let share = (MAX_SAMPLES as f64 / lateness.count() as f64).min(1.0);
    for (start, width, count) in buckets() {
        histogram.record_many(
            start + fraction * width,
            (count as f64 * share).ceil() as usize,
        );
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use parking_lot::Mutex;

    use super::*;

    #[derive(Default)]
    struct Counts(Mutex<Vec<usize>>);

    impl metrics::HistogramFn for Counts {
        fn record(&self, value: f64) {
            self.record_many(value, 1);
        }

        fn record_many(&self, _: f64, count: usize) {
            self.0.lock().push(count);
        }
    }

    #[test]
    fn a_backlog_is_thinned_out_and_keeps_its_rare_values() {
        let (mut lateness, counts) = (Lateness::default(), Arc::<Counts>::default());
        lateness.record(Duration::from_millis(1));
        (0..40).for_each(|_| lateness.add(&lateness.clone()));
        lateness.record(Duration::from_secs(1));
        record(&lateness, &Histogram::from_arc(Arc::clone(&counts)));
        assert_eq!(*counts.0.lock(), [MAX_SAMPLES as usize, 1]);
    }
}
