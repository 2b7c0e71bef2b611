//! The spans and events that tokio-console reads. The subscriber is global, and records each test's
//! spans by the name of their thread, which a runtime's workers are given too.
//!
//! With `--cfg tokio_unstable`, this needs tokio's `tracing` feature. `.ci/dumps` runs it so.
#![cfg(any(feature = "diagnostics", tokio_unstable))]

mod support;

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::{Mutex, Once};

use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id};
use tracing::{Event, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt;

use support::*;

/// A resource's span, with the latest value of each field that it or its events had.
#[derive(Clone, Debug, Default)]
struct Resource(BTreeMap<&'static str, String>);

impl Visit for Resource {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        let value = format!("{value:?}").trim_matches('"').into();
        self.0.insert(field.name(), value);
    }
}

static RESOURCES: Mutex<Vec<(String, Resource)>> = Mutex::new(Vec::new());

/// A span's place in `RESOURCES`.
struct Index(usize);

struct Recorder;

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Recorder {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, cx: Context<'_, S>) {
        if attributes.metadata().name() == "runtime.resource" {
            let (mut resource, mut all) = (Resource::default(), RESOURCES.lock().unwrap());
            attributes.record(&mut resource);
            cx.span(id)
                .unwrap()
                .extensions_mut()
                .insert(Index(all.len()));
            all.push((test_name(), resource));
        }
    }

    fn on_event(&self, event: &Event<'_>, cx: Context<'_, S>) {
        let mut spans = cx.event_scope(event).into_iter().flatten();
        if event.metadata().target().starts_with("runtime::resource::")
            && let Some(index) = spans.find_map(|span| Some(span.extensions().get::<Index>()?.0))
        {
            event.record(&mut RESOURCES.lock().unwrap()[index].1);
        }
    }

    fn on_close(&self, id: Id, cx: Context<'_, S>) {
        if let Some(&Index(index)) = cx.span(&id).unwrap().extensions().get() {
            let resource = &mut RESOURCES.lock().unwrap()[index].1;
            resource.0.insert("closed", "true".into());
        }
    }
}

fn test_name() -> String {
    std::thread::current().name().unwrap_or_default().into()
}

/// This test's timers so far. The first call starts the subscriber.
fn timer_resources() -> Vec<Resource> {
    static START: Once = Once::new();
    START.call_once(|| {
        // The filter that console-subscriber's documentation asks for.
        let filter: Targets = "tokio=trace,runtime=trace".parse().unwrap();
        let registry = tracing_subscriber::registry();
        registry.with(filter).with(Recorder).init();
    });
    let all = RESOURCES.lock().unwrap();
    let is_own = |it: &&(String, Resource)| it.0 == test_name() && it.1.0["kind"] == "timer";
    all.iter().filter(is_own).map(|it| it.1.clone()).collect()
}

#[cfg(feature = "diagnostics")]
#[tokio::test(start_paused = true)]
async fn each_timer_is_one_resource_at_its_callers_line() {
    use pairing_timer::{DelayMap, DelayQueue, Instant, interval, sleep, timeout};

    #[track_caller]
    fn expect(line: u32, fields: &[(&str, &str)]) {
        let mut found = timer_resources();
        found.retain(|it| it.0["loc.file"] == file!() && it.0["loc.line"] == line.to_string());
        assert_eq!(found.len(), 1, "{found:?}");
        for (name, value) in fields {
            assert_eq!(found[0].0.get(name).map_or("", |it| it), *value, "{name}");
        }
    }
    timer_resources();

    let (mut nap, line) = (armed(sleep(ms(30))), line!());
    expect(line, &[("concrete_type", "Sleep"), ("duration", "30")]);
    expect(line, &[("is_ready", "false"), ("closed", "")]);
    nap.as_mut().reset(Instant::now() + ms(70));
    nap.await;
    expect(
        line,
        &[("duration", "70"), ("is_ready", "true"), ("closed", "true")],
    );

    let (limited, line) = (timeout(ms(9), std::future::pending::<()>()), line!());
    limited.await.unwrap_err();
    expect(line, &[("duration", "9"), ("is_ready", "true")]);

    let (mut ticks, ticks_line) = (interval(ms(5)), line!());
    let (mut queue, queue_line) = (DelayQueue::new(), line!());
    let (mut map, map_line) = (DelayMap::new(), line!());
    let (mut channel, channel_line) = (pairing_timer::delay_queue::channel(), line!());
    for _ in 0..3 {
        ticks.reset_immediately();
        ticks.tick().await;
        ticks.tick().await;
        queue.insert((), ms(6));
        queue.next_expired().await;
        map.insert((), (), ms(7));
        map.next_expired().await;
        channel.0.insert((), ms(8)).unwrap();
        channel.1.recv().await;
    }
    expect(
        ticks_line,
        &[("concrete_type", "Interval"), ("duration", "5")],
    );
    expect(
        queue_line,
        &[("concrete_type", "DelayQueue"), ("duration", "6")],
    );
    expect(
        map_line,
        &[("concrete_type", "DelayMap"), ("duration", "7")],
    );
    expect(
        channel_line,
        &[("concrete_type", "Receiver"), ("duration", "8")],
    );
}

#[cfg(tokio_unstable)]
#[test]
fn an_interval_does_not_make_a_resource_at_each_tick() {
    use std::sync::Arc;

    use pairing_timer::Timer;
    use tokio::runtime::Builder;

    timer_resources();
    let on_tokio = [
        Timer::default(),
        #[cfg(feature = "reactor")]
        Timer::reactor(),
    ];
    for timer in on_tokio {
        for flavor in ["paused", "one thread", "workers", "alternative timer"] {
            let is_paused = flavor == "paused";
            let mut builder = match flavor {
                "paused" | "one thread" => Builder::new_current_thread(),
                _ => Builder::new_multi_thread(),
            };
            builder.enable_all().start_paused(is_paused);
            if flavor == "alternative timer" {
                builder.enable_alt_timer();
            }
            // The runtime's handle owns the callback, so the token shows whether a sleep outlives the runtime.
            let token = Arc::new(());
            let held = Arc::clone(&token);
            builder.on_thread_park(move || _ = &held);
            builder.worker_threads(2).thread_name(test_name());
            let runtime = builder.build().unwrap();

            let (before, timer) = (timer_resources().len(), timer.clone());
            let case = format!("{timer:?}, {flavor}");
            let task = runtime.spawn(async move {
                // A current-thread runtime's alarm drops its sleep whenever no timer waits.
                let _later =
                    matches!(flavor, "paused" | "one thread").then(|| armed(timer.sleep(HOUR)));
                let mut ticks = timer.interval(ms(5));
                for _ in 0..50 {
                    ticks.tick().await;
                }
            });
            runtime.block_on(task).unwrap();
            let made = timer_resources().split_off(before);
            println!("{case}: {} resources", made.len());
            let is_alarms = |it: &Resource| it.0["loc.file"] != file!();
            assert!(made.iter().any(is_alarms), "tokio made no spans");
            assert!(made.len() <= 12, "{case}: {} resources", made.len());

            if is_paused {
                // The clock does not jump to the cancelled sleep.
                let (done, is_done) = tokio::sync::oneshot::channel();
                runtime.block_on(async {
                    let start = tokio::time::Instant::now();
                    std::thread::spawn(move || {
                        std::thread::sleep(ms(20));
                        done.send(())
                    });
                    is_done.await.unwrap();
                    assert_eq!(start.elapsed(), ms(0));
                });
            }
            drop((builder, runtime));
            until_set_up(ms(1), |wait| {
                std::thread::sleep(wait);
                (Arc::strong_count(&token) == 1).then_some(())
            });
        }
    }
}
