//! Which timeout fired.

use std::future::{Pending, pending};

use pairing_timer::deadline::{inherit, until, within};
use pairing_timer::error::Elapsed;
use pairing_timer::{FutureExt, Instant, Timer, sleep, timeout, timeout_at};

use crate::support::*;

fn stuck() -> Pending<()> {
    pending()
}

/// Pairs a value with the line of this macro's call, which must fit on that line.
macro_rules! here {
    ($value:expr) => {
        ($value, line!())
    };
}

fn line_of(result: Result<(), Elapsed>) -> u32 {
    let location = result.unwrap_err().location().unwrap();
    assert_eq!(location.file(), file!());
    location.line()
}

async fn assert_names_its_line((timeout, line): (impl Future<Output = Result<(), Elapsed>>, u32)) {
    assert_eq!(line_of(timeout.await), line);
}

#[tokio::test(start_paused = true)]
async fn every_way_to_make_a_timeout_gives_its_line() {
    let (timer, soon) = (Timer::default(), || Instant::now() + ms(5));
    assert_names_its_line(here!(timeout(ms(5), stuck()))).await;
    assert_names_its_line(here!(timeout(ms(0), stuck()))).await;
    assert_names_its_line(here!(timeout_at(soon(), stuck()))).await;
    assert_names_its_line(here!(stuck().timeout(ms(5)))).await;
    assert_names_its_line(here!(stuck().timeout_at(soon()))).await;
    assert_names_its_line(here!(timer.timeout(ms(5), stuck()))).await;
    assert_names_its_line(here!(timer.timeout_at(soon(), stuck()))).await;
    assert_names_its_line(here!(within(ms(5), stuck()))).await;
    assert_names_its_line(here!(until(soon(), stuck()))).await;
}

#[tokio::test(start_paused = true)]
async fn the_error_compares_and_prints_as_tokios_does() {
    let theirs = tokio::time::timeout(ms(5), stuck()).await.unwrap_err();
    let (ours, line) = here!(timeout(ms(5), stuck()).await.unwrap_err());
    let print = |it: &dyn std::error::Error| format!("{it}|{it:>30}|{it:?}|{it:#?}");
    assert_eq!(print(&ours), print(&theirs));
    let expected = format!("deadline has elapsed at {}:{line}", file!());
    assert_eq!(format!("{ours:#}"), expected);

    let converted = Elapsed::from(theirs);
    assert_eq!(converted.location(), None);
    assert_eq!(format!("{converted:#}"), "deadline has elapsed");
    assert_eq!(ours, converted);
    assert_eq!(Err(ours), timeout(ms(5), stuck()).await);
}

#[tokio::test(start_paused = true)]
async fn a_scope_names_the_scope_that_set_its_deadline() {
    for (outer, middle, inner) in [(5, 9, 9), (9, 5, 9), (9, 9, 5)] {
        let (call, inner_line) = here!(within(ms(inner), stuck()));
        let (call, middle_line) = here!(within(ms(middle), call));
        let (call, outer_line) = here!(within(ms(outer), call));
        let earliest = [
            (outer, outer_line),
            (middle, middle_line),
            (inner, inner_line),
        ];
        let line = line_of(call.await.unwrap().unwrap());
        assert_eq!(line, earliest.iter().min().unwrap().1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_scope_that_has_left_an_earlier_deadline_names_itself() {
    let (call, line) = here!(within(HOUR, stuck()));
    let mut call = Box::pin(call);
    let poll_once = async { futures::poll!(&mut call).is_pending() };
    assert_eq!(within(ms(5), poll_once).await, Ok(true));
    assert_eq!(line_of(call.await), line);
}

#[tokio::test(start_paused = true)]
async fn a_scope_that_never_started_names_the_deadline_that_it_missed() {
    let mut late = Box::pin(within(HOUR, stuck()));
    let handler = async {
        sleep(ms(5)).await;
        let _ = late.as_mut().await;
    };
    let (result, line) = here!(within(ms(5), handler).await);
    assert_eq!([line_of(result), line_of(late.await)], [line; 2]);
}

#[tokio::test(start_paused = true)]
async fn inherited_work_and_the_scopes_in_it_name_the_first_scope() {
    let parts = async {
        let nested = inherit(within(HOUR, stuck()));
        (
            tokio::spawn(inherit(stuck())),
            tokio::spawn(nested),
            inherit(stuck()),
        )
    };
    let (parts, line) = here!(within(ms(5), parts).await);
    let (plain, nested, late) = parts.unwrap();
    assert_eq!(line_of(plain.await.unwrap()), line);
    assert_eq!(line_of(nested.await.unwrap().unwrap()), line);
    assert_eq!(line_of(late.await), line);
}

#[cfg(feature = "tower")]
#[tokio::test(start_paused = true)]
async fn a_scope_in_a_layer_names_the_line_that_built_the_layer() {
    use tower::{Layer, ServiceExt, service_fn};

    let (layer, line) = here!(pairing_timer::tower::TimeoutLayer::new(ms(5)));
    let service = layer.layer(service_fn(|()| within(HOUR, stuck())));
    let error = service.oneshot(()).await.unwrap_err();
    assert_eq!(line_of(Err(*error.downcast().unwrap())), line);
}
