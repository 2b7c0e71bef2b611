//! How often a timer loses to one that is due 30 ms later, on tokio's timer and on ours.
//!
//! Eight workers all stall across both deadlines, as under a container's limit on processor time.
//! Requests keep arriving meanwhile, so the workers that resume also wake, steal tasks and take turns
//! at tokio's driver. `tests/api/order.rs` forces the same races one at a time.
//!
//! Run this with `--nocapture` to see the counts.

mod support;

use std::future::pending;
use std::sync::mpsc::{self, TryRecvError};
use std::thread;

use futures::future::{BoxFuture, Either, select, try_join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use pairing_timer::{Duration, Instant};
use tokio::runtime::{Builder, Runtime};

use support::timeouts::Form;
use support::*;

const WORKERS: usize = 8;
/// How many tasks run a race in one round.
const TASKS: usize = 1000;
/// No further round starts after this, once each race has had `LEAST_ROUNDS` on each timer.
const RUNNING_TIME: Duration = Duration::from_secs(12);
const LEAST_ROUNDS: usize = 3;

#[derive(Clone, Copy)]
struct Deadlines {
    /// Before the stall. A task that waits for it may go on on another worker.
    first_step: Instant,
    earlier: Instant,
    later: Instant,
}

/// The output is whether the earlier timer won.
type Race = fn(Form, Deadlines) -> BoxFuture<'static, bool>;

const RACES: [(&str, Race); 6] = [
    ("a timeout around a set of sleeps", |form, at| {
        timeout_around_a_set(form.clone(), form, at)
    }),
    ("a timeout around a set of tokio's sleeps", |form, at| {
        timeout_around_a_set(form, Form::tokio(), at)
    }),
    ("tokio's timeout around a timeout", |form, at| {
        let inner = form.wrap(at.earlier, pending());
        Form::tokio().wrap(at.later, inner.map(drop))
    }),
    ("a timeout beside a later sleep", |form, at| {
        timeout_beside_a_later_sleep(form, at.first_step, at)
    }),
    ("a new timeout beside a later sleep", |form, at| {
        timeout_beside_a_later_sleep(form, at.earlier - ms(2), at)
    }),
    ("a timeout for each sleep of a set", |form, at| {
        Box::pin(async move {
            let sleeps = [0, 10].map(|n| form.sleep_until(at.earlier + ms(n)));
            let mut set = FuturesUnordered::from_iter(sleeps);
            set.next().await;
            form.wrap(at.later, set.count().map(drop)).await
        })
    }),
];

fn timeout_beside_a_later_sleep(
    form: Form,
    start: Instant,
    at: Deadlines,
) -> BoxFuture<'static, bool> {
    Box::pin(async move {
        let mut whole_job = form.sleep_until(at.later);
        let first_step = select(form.sleep_until(start), &mut whole_job);
        matches!(first_step.await, Either::Left(_)) && {
            let call = select(form.wrap(at.earlier, pending()), whole_job);
            matches!(call.await, Either::Left(_))
        }
    })
}

fn timeout_around_a_set(form: Form, sleeper: Form, at: Deadlines) -> BoxFuture<'static, bool> {
    let first_step = form.sleep_until(at.first_step);
    form.wrap(at.later, async move {
        first_step.await;
        let sleeps = [0, 1].map(|n| sleeper.sleep_until(at.earlier + ms(n)));
        FuturesUnordered::from_iter(sleeps).count().await;
    })
}

/// Returns how many tasks saw the later timer win, or `None` if a task or the stall began too late.
fn count_losses(runtime: &Runtime, race: Race, form: &Form, step: Duration) -> Option<usize> {
    let start = Instant::now();
    let at = Deadlines {
        first_step: start + step,
        earlier: start + 3 * step,
        later: start + 3 * step + ms(30),
    };
    let spawn = |_| {
        let form = form.clone();
        runtime.spawn(async move {
            let is_in_time = Instant::now() < at.earlier;
            (is_in_time, race(form, at).await)
        })
    };
    let mut tasks: Vec<_> = (0..TASKS).map(spawn).collect();
    block_until(start + 2 * step);
    let stall = move || async move {
        let is_in_time = Instant::now() < at.earlier;
        block_until(at.later + ms(5));
        (is_in_time, true)
    };
    tasks.extend([(); WORKERS].map(|()| runtime.spawn(stall())));
    // A thread that is woken for each task would take a processor from the workers.
    block_until(at.later + ms(15));
    let results = runtime.block_on(or_hang(try_join_all(tasks))).unwrap();
    (results.into_iter())
        .map(|(is_in_time, has_won)| is_in_time.then_some(usize::from(!has_won)))
        .sum()
}

/// Adds up all rounds but the worst. On any timer, one worker that the system suspends at the wrong
/// moment can lose many races at once.
fn without_the_worst(rounds: &[usize]) -> usize {
    rounds.iter().sum::<usize>() - rounds.iter().max().unwrap()
}

#[test]
fn an_earlier_timer_wins_about_as_often_as_on_tokios_timer() {
    let mut builder = Builder::new_multi_thread();
    let runtime = builder
        .worker_threads(WORKERS)
        .enable_all()
        .build()
        .unwrap();
    let (handle, (_running, has_ended)) = (runtime.handle().clone(), mpsc::channel::<()>());
    thread::spawn(move || {
        while has_ended.try_recv() == Err(TryRecvError::Empty) {
            handle.spawn(async {});
            thread::sleep(Duration::from_micros(20));
        }
    });

    // The timers alternate, so that a change in the machine's load falls on all of them.
    let (forms, start) = (Form::fired_by_tokios_driver(), Instant::now());
    let (mut losses, mut rounds) = (RACES.map(|_| vec![Vec::new(); forms.len()]), 0);
    while rounds < LEAST_ROUNDS || start.elapsed() < RUNNING_TIME {
        for ((_, race), losses) in RACES.iter().zip(&mut losses) {
            for (form, losses) in forms.iter().zip(losses) {
                losses.push(until_set_up(ms(12), |step| {
                    count_losses(&runtime, *race, form, step)
                }));
            }
        }
        rounds += 1;
    }

    let mut worse = Vec::new();
    for ((name, _), losses) in RACES.iter().zip(&losses) {
        let most = 4 * without_the_worst(&losses[0]) + rounds * TASKS / 200;
        for (form, losses) in forms.iter().zip(losses) {
            println!("{name}, {form:?}: {losses:?} of {TASKS}");
            if without_the_worst(losses) > most {
                worse.push(format!("{name}, {form:?}"));
            }
        }
    }
    assert!(worse.is_empty(), "worse than on tokio's timer: {worse:#?}");
}
