//! `Monitor::publish_metrics`, as the Prometheus exporter prints it.

use std::future::pending;

use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use pairing_timer::{Duration, Timer, sleep, timeout};
use tokio::time::advance;

const MS: Duration = Duration::from_millis(1);

/// Each call makes a new monitor, as the handler of a scrape might.
fn scrape(recorder: &PrometheusRecorder) -> String {
    let publish = || {
        Timer::default()
            .monitor()
            .publish_metrics(&[("runtime", "main")])
    };
    metrics::with_local_recorder(recorder, publish);
    recorder.handle().render()
}

#[track_caller]
fn value(text: &str, name: &str, more_labels: &str) -> f64 {
    let series = format!("pairing_timer_{name}{{runtime=\"main\"{more_labels}}} ");
    let value = text.lines().find_map(|line| line.strip_prefix(&series));
    value
        .unwrap_or_else(|| panic!("no {series} in:\n{text}"))
        .parse()
        .unwrap()
}

#[tokio::test(start_paused = true)]
#[rustfmt::skip]
async fn it_publishes_counts_lateness_and_timeouts() {
    let recorder = PrometheusBuilder::new().set_buckets(&[0.001, 0.1]).unwrap().build_recorder();
    assert_eq!(value(&scrape(&recorder), "timed_out_total", ""), 0.0);

    tokio::spawn(sleep(3_600_000 * MS));
    let (_, line) = (tokio::join!(timeout(MS, pending::<()>()), timeout(MS, pending::<()>())), line!());
    for late in [30, 400] {
        tokio::join!(biased; sleep(MS), advance((1 + late) * MS));
    }

    // A second call must not publish the same lateness again.
    for text in [scrape(&recorder), scrape(&recorder)] {
        let location = format!(",location=\"{}:{line}\"", file!());
        for (name, labels, expected) in [
            ("live_timers", "", 1.0),
            ("armed_total", "", 5.0),
            ("moved_total", "", 0.0),
            ("cancelled_total", "", 0.0),
            ("fired_total", "", 4.0),
            ("timed_out_total", "", 2.0),
            ("timeouts_total", &location, 2.0),
            ("overdue_seconds", "", 0.0),
            ("lateness_seconds_bucket", ",le=\"0.001\"", 2.0),
            ("lateness_seconds_bucket", ",le=\"0.1\"", 3.0),
            ("lateness_seconds_count", "", 4.0),
            ("lateness_seconds_sum", "", 0.43),
        ] {
            assert!((value(&text, name, labels) - expected).abs() < 1e-9, "{name} in:\n{text}");
        }
        for (name, kind) in [("fired_total", "counter"), ("overdue_seconds", "gauge"), ("lateness_seconds", "histogram")] {
            assert!(text.contains(&format!("# TYPE pairing_timer_{name} {kind}\n")), "{text}");
            assert!(text.contains(&format!("# HELP pairing_timer_{name} ")), "{text}");
        }
    }
}

#[tokio::test]
async fn it_publishes_a_stall_while_it_lasts() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let mut sleep = std::pin::pin!(sleep(20 * MS));
    assert!(futures::poll!(&mut sleep).is_pending());
    std::thread::sleep(71 * MS);
    assert!(value(&scrape(&recorder), "overdue_seconds", "") >= 0.05);
}
