//! Every operation, on every kind of timer, in every place.

use std::sync::{Arc, mpsc};
use std::thread;

use pairing_timer::{Instant, Timer};

use crate::places::{HOMES, Home, Place};
use crate::strictly;
use crate::support::subjects::{Make, SUBJECTS, Subject};
use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Operation {
    Make,
    FirstPoll,
    LaterPoll,
    ResetToLater,
    ResetToEarlier,
    ResetToThePast,
    ResetAfterFiring,
    Drop,
}

const OPERATIONS: [Operation; 8] = [
    Operation::Make,
    Operation::FirstPoll,
    Operation::LaterPoll,
    Operation::ResetToLater,
    Operation::ResetToEarlier,
    Operation::ResetToThePast,
    Operation::ResetAfterFiring,
    Operation::Drop,
];

/// A timer, and the task that polled it last.
struct Watched {
    subject: Box<dyn Subject>,
    deadline: Instant,
    task: Option<Arc<Task>>,
    ready: bool,
}

impl Watched {
    fn new(make: Make, timer: &Timer, deadline: Instant) -> Self {
        Self {
            subject: make(timer, deadline),
            deadline,
            task: None,
            ready: false,
        }
    }

    fn poll(&mut self, task: Arc<Task>) {
        self.ready = self.task.insert(task).poll(&mut self.subject).is_ready();
    }

    fn reset(&mut self, deadline: Instant) {
        (self.deadline, self.ready) = (deadline, false);
        self.subject.move_to(deadline);
    }

    /// Polls only when woken, so that a lost wake-up is a hang.
    async fn finish(mut self) -> Self {
        while !self.ready {
            if let Some(task) = &self.task {
                task.woken().await;
            }
            let task = self.task.clone().unwrap_or_default();
            self.poll(task);
        }
        assert!(real_now() >= self.deadline, "it fired early");
        self
    }
}

fn real_now() -> Instant {
    std::time::Instant::now().into()
}

fn try_out(make: Make, timer: Timer, mut home: Home, operation: Operation, place: Place) {
    let start = real_now();
    let armed = |deadline| {
        let mut watched = Watched::new(make, &timer, deadline);
        home.run(async {
            watched.poll(Task::new());
            watched
        })
    };
    let neighbour = (operation == Operation::Drop).then(|| armed(start + ms(12)));
    let mut watched = match operation {
        Operation::Make => None,
        Operation::FirstPoll => Some(Watched::new(make, &timer, start + ms(8))),
        Operation::LaterPoll | Operation::ResetToLater | Operation::Drop => {
            Some(armed(start + ms(8)))
        }
        Operation::ResetToEarlier | Operation::ResetToThePast => Some(armed(start + HOUR / 2)),
        Operation::ResetAfterFiring => Some(home.run(armed(start + ms(1)).finish())),
    };

    let ((done, result), theirs) = (mpsc::channel(), timer.clone());
    let job = move || {
        let soon = real_now() + ms(10);
        match (operation, &mut watched) {
            (_, None) => watched = Some(Watched::new(make, &theirs, soon)),
            (Operation::Drop, _) => watched = None,
            (Operation::FirstPoll | Operation::LaterPoll, Some(watched)) => {
                if !watched.ready {
                    watched.poll(Task::new());
                }
                if place.stalls() {
                    watched.task = None;
                }
            }
            (Operation::ResetToThePast, Some(watched)) => watched.reset(start - ms(1000)),
            (_, Some(watched)) => watched.reset(soon),
        }
        done.send(watched).unwrap();
    };
    let mut other = place.visit(&mut home, &timer, Box::new(job));
    // A poll outside any runtime leaves a timer on its paused clock, while that lasts.
    other.take_if(|_| place == Place::PausedRuntime && home.0.is_none());

    let watched = result.recv().unwrap().or(neighbour).unwrap();
    home.run(watched.finish());
    home.run(timer.sleep(ms(1)));
}

#[test]
fn no_operation_hangs_panics_or_fires_early_anywhere() {
    let cross = |subject, make, timer: Timer| {
        for (home, make_home) in HOMES {
            for (operation, place) in OPERATIONS
                .iter()
                .flat_map(|&it| Place::ALL.map(|at| (it, at)))
            {
                // These would rightly take their time from the clock that is ahead.
                let reads_it = matches!(
                    operation,
                    Operation::Make | Operation::FirstPoll | Operation::LaterPoll
                );
                if reads_it && place == Place::AdvancedRuntime {
                    continue;
                }
                let case = format!("{subject} of {timer:?} on {home}: {operation:?} in {place:?}");
                let timer = timer.clone();
                strictly(&case, move || {
                    try_out(make, timer, make_home(), operation, place);
                });
            }
        }
    };
    thread::scope(|scope| {
        for &(subject, make) in SUBJECTS {
            for timer in timers() {
                scope.spawn(move || cross(subject, make, timer));
            }
        }
    });
}
