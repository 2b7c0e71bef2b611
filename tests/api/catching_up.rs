//! A timer that starts while the driver is catching up after a stall takes its place among the others.

use std::future::pending;
use std::task::{Poll, Waker};
use std::thread;

use futures::future::{BoxFuture, Either, join_all, select};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use pairing_timer::Instant;

use crate::support::suspension::{Suspension, poll_while_firing};
use crate::support::timeouts::{Form, Work};
use crate::support::*;

#[derive(Clone, Copy)]
struct Deadlines {
    earlier: Instant,
    later: Instant,
}

/// Both workers stall across two deadlines. The one that then fires the timers is suspended twice: before
/// the earlier deadline, and just after the later one.
///
/// Another thread starts `waiting` before the stall. This thread gives it to `race`, whose first poll
/// comes in one suspension or the other. The output of that must be true: the earlier timer won.
fn assert_earlier_wins(
    waiting: fn(&Form, Deadlines) -> Work,
    race: fn(&Form, Deadlines, Work) -> BoxFuture<'static, bool>,
) {
    let attempt = |form: &Form, has_due_timer: bool, starts_in: usize, lead| {
        let (runtime, suspensions) = (two_workers(), [(); 2].map(|()| Suspension::new()));
        let workers = [(); 2].map(|()| Suspension::of_a_worker(&runtime));
        let (_entered, start) = (runtime.enter(), Instant::now() + lead);
        let (earlier, later) = (start + ms(10), start + ms(20));
        let at = Deadlines { earlier, later };

        let own_at = start + if has_due_timer { ms(0) } else { ms(60_000) };
        let _own = register(Waker::noop(), form.sleep_until(own_at))?;
        let wakers = suspensions.each_ref().map(|it| &it.waker);
        let start_others = || {
            let _entered = runtime.enter();
            // With more than one batch to wake, the worker is suspended before it fires any later timer.
            let crowds = wakers.into_iter().zip([start + ms(5), later + ms(5)]);
            let crowds = (crowds.flat_map(|it| [it; 100]))
                .map(|(waker, at)| register(waker, form.sleep_until(at)));
            let crowds: Vec<_> = crowds.collect::<Option<_>>()?;
            Some((crowds, register(Waker::noop(), waiting(form, at))?))
        };
        let (_crowds, waiting) = thread::scope(|it| it.spawn(start_others).join().unwrap())?;
        (Instant::now() < start).then_some(())?;
        block_until(later + ms(10));
        drop(workers);

        let mut race = race(form, at, waiting.boxed());
        for (number, suspension) in suspensions.into_iter().enumerate() {
            suspension.wait_for_start();
            if number >= starts_in
                && let Poll::Ready(earlier_won) = poll_with(Waker::noop(), &mut race)
            {
                return Some(earlier_won);
            }
        }
        Some(runtime.block_on(or_hang(race)))
    };
    let mut lost = Vec::new();
    for form in Form::fired_by_tokios_driver() {
        for (has_due_timer, starts_in) in [(true, 0), (true, 1), (false, 0), (false, 1)] {
            if !until_set_up(ms(32), |it| attempt(&form, has_due_timer, starts_in, it)) {
                lost.push(format!("{form:?}, {has_due_timer}, {starts_in}"));
            }
        }
    }
    assert!(lost.is_empty(), "the earlier timer lost: {lost:#?}");
}

#[test]
fn a_new_timeout_beats_a_later_sleep_that_was_waiting() {
    assert_earlier_wins(
        |form, at| form.sleep_until(at.later),
        |form, at, sleep| {
            let race = select(form.wrap(at.earlier, pending()), sleep);
            race.map(|it| matches!(it, Either::Left(_))).boxed()
        },
    );
}

#[test]
fn a_new_sleep_does_not_overtake_an_earlier_timeout_that_was_waiting() {
    assert_earlier_wins(
        |form, at| form.wrap(at.earlier, pending()).map(drop).boxed(),
        |form, at, timeout| {
            let race = select(timeout, form.sleep_until(at.later));
            race.map(|it| matches!(it, Either::Left(_))).boxed()
        },
    );
}

#[test]
fn a_new_timeout_does_not_overtake_a_set_of_earlier_sleeps_that_was_waiting() {
    assert_earlier_wins(
        |form, at| {
            let set = FuturesUnordered::from_iter([form.sleep_until(at.earlier)]);
            set.count().map(drop).boxed()
        },
        |form, at, set| form.wrap(at.later, set),
    );
}

/// The worker is suspended while it fires a crowded millisecond, and the next has a later timer.
#[test]
fn a_timer_does_not_overtake_one_that_is_a_millisecond_earlier() {
    type Race = fn(&Form, Deadlines) -> Option<BoxFuture<'static, bool>>;
    let timeout_beside_a_sleep: Race = |form, at| {
        let timeout = register(Waker::noop(), form.wrap(at.earlier, pending()))?;
        let race = select(timeout, form.sleep_until(at.later));
        Some(race.map(|it| matches!(it, Either::Left(_))).boxed())
    };
    let timeout_around_a_set: Race = |form, at| {
        let set = FuturesUnordered::from_iter([form.sleep_until(at.earlier)]);
        let set = register(Waker::noop(), set.count().map(drop))?;
        Some(form.wrap(at.later, set))
    };
    let attempt = |form: &Form, race: Race, crowd, lead| {
        let (poll, _) = poll_while_firing(&two_workers(), lead, ms(11), |waker, earlier| {
            let later = earlier + ms(1);
            let crowd = (0..crowd).map(|_| register(waker, form.sleep_until(earlier)));
            let crowd: Vec<_> = crowd.collect::<Option<_>>()?;
            Some((race(form, Deadlines { earlier, later })?, crowd))
        })?;
        Some(poll != Poll::Ready(false))
    };
    for form in Form::fired_by_tokios_driver() {
        for crowd in [40, 100] {
            for race in [timeout_beside_a_sleep, timeout_around_a_set] {
                let has_won = until_set_up(ms(16), |it| attempt(&form, race, crowd, it));
                assert!(has_won, "{form:?}, behind {crowd}");
            }
        }
    }
}

/// The worker is suspended as it wakes the task for the first sleep.
#[test]
fn tokios_timeout_does_not_overtake_a_few_sleeps_that_were_waiting() {
    let attempt = |form: &Form, lead| {
        let (poll, _) = poll_while_firing(&two_workers(), lead, ms(15), |waker, start| {
            let sleeps = [0, 4].map(|at| form.sleep_until(start + ms(at)));
            let race = Form::tokio().wrap(start + ms(9), join_all(sleeps).map(drop));
            Some((register(waker, race)?, ()))
        })?;
        Some(poll != Poll::Ready(false))
    };
    for form in Form::fired_by_tokios_driver() {
        assert!(until_set_up(ms(16), |it| attempt(&form, it)), "{form:?}");
    }
}

#[test]
fn timeouts_that_were_cancelled_do_not_hold_back_a_new_sleep() {
    let attempt = |form: &Form, lead| {
        let (runtime, [first, second]) = (two_workers(), [(); 2].map(|()| Suspension::new()));
        let workers = [(); 2].map(|()| Suspension::of_a_worker(&runtime));
        let (_entered, start) = (runtime.enter(), Instant::now() + lead);
        let tokios = |at| tokio::time::sleep_until(start + ms(at));
        let _before = register(&first.waker, tokios(0))?;
        let _after = register(&second.waker, tokios(30))?;
        let cancel = |_| register(Waker::noop(), form.wrap(start + ms(20), pending())).map(drop);
        (0..100).try_for_each(cancel)?;
        (Instant::now() < start).then_some(())?;
        block_until(start + ms(35));
        drop(workers);

        let runtime = &runtime;
        let on_another_thread = move || {
            let _entered = runtime.enter();
            let sleep = |at| register(Waker::noop(), form.sleep_until(start + ms(at)));
            first.wait_for_start();
            let _overdue = sleep(22);
            drop(first);
            second.wait_for_start();
            let is_ready = sleep(25).is_none();
            drop(second);
            is_ready
        };
        Some(thread::scope(|it| {
            it.spawn(on_another_thread).join().unwrap()
        }))
    };
    for form in Form::fired_by_tokios_driver() {
        assert!(until_set_up(ms(16), |it| attempt(&form, it)), "{form:?}");
    }
}
