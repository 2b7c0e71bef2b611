//! Scenes that the table does not make: races, and more than one timer.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Barrier;
use std::thread;

use futures::executor::LocalPool;
use futures::task::LocalSpawnExt;
use pairing_timer::{Instant, Timer};

use crate::places::{HOMES, Home};
use crate::strictly;
use crate::support::subjects::{Make, SUBJECTS, Subject};
use crate::support::*;

fn with_each(test: fn(Make, Timer)) {
    for &(subject, make) in SUBJECTS {
        for timer in timers() {
            strictly(&format!("{subject} of {timer:?}"), move || {
                test(make, timer)
            });
        }
    }
}

/// Timers that wait on `home`, a second apart, held outside its tasks.
fn waiting(home: &Home, make: Make, timer: &Timer, count: u32) -> Vec<Box<dyn Subject>> {
    let at = |n| Instant::now() + HOUR + n * ms(1000);
    let mut all: Vec<_> = (0..count).map(|n| make(timer, at(n))).collect();
    home.run(async {
        (all.iter_mut()).for_each(|it| assert!(Task::new().poll(it).is_pending()));
        all
    })
}

#[test]
fn timers_are_dropped_and_reset_while_another_thread_drops_their_runtime() {
    with_each(|make, timer| {
        for round in 0..400 {
            let home = HOMES[round % 2].1();
            let (all, start) = (waiting(&home, make, &timer, 30), Barrier::new(2));
            thread::scope(|scope| {
                scope.spawn(|| {
                    start.wait();
                    drop(home);
                });
                start.wait();
                for (n, mut subject) in (0..).zip(all) {
                    if round % 4 > 1 {
                        subject.move_to(Instant::now() + HOUR / 2 - ms(n));
                    }
                }
            });
        }
    });
}

#[test]
fn a_runtime_is_dropped_while_timers_wait_outside_its_tasks() {
    with_each(|make, timer| {
        for (_, home) in HOMES {
            for mut subject in waiting(&home(), make, &timer, 3) {
                let deadline = Instant::now() + ms(2);
                subject.move_to(deadline);
                futures::executor::block_on(subject);
                assert!(Instant::now() >= deadline);
            }
        }
    });
}

#[test]
fn spawning_on_a_closed_runtime_cancels_a_task_that_holds_a_waiting_timer() {
    with_each(|make, timer| {
        for ((_, home), closed) in HOMES
            .into_iter()
            .zip([workers(), runtime(false), workers()])
        {
            let (home, handle) = (home(), closed.handle().clone());
            drop(closed);
            for subject in waiting(&home, make, &timer, 3) {
                assert!(home.run(handle.spawn(subject)).unwrap_err().is_cancelled());
            }
        }
    });
}

#[test]
fn timers_that_are_always_due_share_a_foreign_executor() {
    with_each(|make, timer| {
        let (mut pool, ran) = (LocalPool::new(), Rc::new(Cell::new(false)));
        let theirs = Rc::clone(&ran);
        let other = async move { theirs.set(true) };
        pool.spawner().spawn_local(other).unwrap();
        pool.run_until(async {
            for _ in 0..300 {
                make(&timer, Instant::now() - ms(1000)).await;
            }
            assert!(ran.get());
        });
    });
}
