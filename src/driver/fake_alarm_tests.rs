//! A shard on a made-up clock and alarm, which show exactly when it arms and what it fires.

use std::pin::Pin;
use std::sync::Arc;
use std::task::Waker;

use parking_lot::{Mutex, MutexGuard};

use super::entry::Locate;
use super::shard::{EXACT_REARMS, RESETS_PER_SWEEP, Shard};
use super::shard_set::ShardSet;
use super::{DriverId, Entry, Status, handler};
use crate::alarm::{Alarm, ArmError, Caller, RunPlan, WakeCount};
use crate::clock::{ClockState, Reading, Tick};
use crate::diagnostics::Origin;

const MS: u64 = 1_000_000;
const SECOND: u64 = 1000 * MS;

struct AlarmState {
    reading: Reading,
    armed_for: Tick,
    /// How often it has been armed.
    arms: usize,
    is_closed: bool,
    is_fired_by_turns: bool,
    plan: fn(Tick) -> RunPlan,
    handler: Waker,
}

struct FakeAlarm(Arc<Mutex<AlarmState>>);

impl Alarm for FakeAlarm {
    fn read_clock(&mut self, _: Caller) -> Reading {
        self.0.lock().reading
    }

    fn arm(&mut self, at: Tick, _: Caller) -> Result<(), ArmError> {
        let mut state = self.0.lock();
        (state.armed_for, state.arms) = (at, state.arms + 1);
        (!state.is_closed).then_some(()).ok_or(ArmError::Closed)
    }

    fn plan_run(&mut self, now: Tick) -> RunPlan {
        (self.0.lock().plan)(now)
    }

    fn find_turn_since(&mut self, _: Tick, now: Tick) -> Option<Tick> {
        (!self.0.lock().is_fired_by_turns).then_some(now)
    }
}

/// One shard of a driver. Its clock starts at zero, and times are in nanoseconds.
struct Driver {
    set: Arc<ShardSet>,
    shard: Arc<Shard>,
    alarm: Arc<Mutex<AlarmState>>,
    wakes: Arc<WakeCount>,
}

impl Locate for Driver {
    fn current(&self) -> DriverId {
        self.shard.driver()
    }

    fn outside_runtimes(&self) -> DriverId {
        self.current()
    }

    fn shard(&self, _: DriverId) -> Arc<Shard> {
        Arc::clone(&self.shard)
    }

    fn new_alarm(&self, _: DriverId, handler: Waker) -> Box<dyn Alarm> {
        self.alarm().handler = handler;
        Box::new(FakeAlarm(Arc::clone(&self.alarm)))
    }
}

impl Driver {
    fn new(state: ClockState) -> Self {
        Self::in_set(ShardSet::new(DriverId::Shared), state)
    }

    fn in_set(set: Arc<ShardSet>, state: ClockState) -> Self {
        let alarm = Arc::new(Mutex::new(AlarmState {
            reading: Reading {
                now: Tick::MIN,
                state,
            },
            armed_for: Tick::NEVER,
            arms: 0,
            is_closed: false,
            plan: RunPlan::Fire,
            is_fired_by_turns: false,
            handler: Waker::noop().clone(),
        }));
        let shard = handler::new_shard(&set);
        shard.claim_state.claim();
        set.add(Arc::clone(&shard));
        Self {
            set,
            shard,
            alarm,
            wakes: Arc::default(),
        }
    }

    fn alarm(&self) -> MutexGuard<'_, AlarmState> {
        self.alarm.lock()
    }

    fn armed_for(&self) -> Tick {
        self.alarm().armed_for
    }

    fn wakes(&self) -> usize {
        self.wakes.count()
    }

    /// Gives a new timeout its first poll.
    fn poll_new(&self, deadline: u64) -> (Pin<Box<Entry>>, Status) {
        let (mut entry, waker) = (
            Box::pin(Entry::new(Origin::caller())),
            Arc::clone(&self.wakes).into(),
        );
        let status = (entry.as_mut()).poll(Tick::MIN, &waker, || Tick(deadline), self);
        (entry, status)
    }

    /// Starts a sleep or a timeout that adds its deadline to `log` when it is woken.
    fn start_logged(
        &self,
        deadline: u64,
        is_timeout: bool,
        log: &Arc<Mutex<Vec<u64>>>,
    ) -> Pin<Box<Entry>> {
        struct Logged(u64, Arc<Mutex<Vec<u64>>>);
        impl std::task::Wake for Logged {
            fn wake(self: Arc<Self>) {
                self.1.lock().push(self.0);
            }
        }
        let mut entry = Entry::new(Origin::caller());
        if is_timeout {
            entry.mark_as_timeout();
        }
        let (mut entry, waker) = (
            Box::pin(entry),
            Arc::new(Logged(deadline, Arc::clone(log))).into(),
        );
        let status = (entry.as_mut()).poll(Tick::MIN, &waker, || Tick(deadline), self);
        assert_eq!(status, Status::Waiting);
        entry
    }

    #[track_caller]
    fn start(&self, deadline: u64) -> Pin<Box<Entry>> {
        let (entry, status) = self.poll_new(deadline);
        assert_eq!(status, Status::Waiting);
        entry
    }

    fn set_clock(&self, now: u64) {
        self.alarm().reading.now = Tick(now);
    }

    fn fire_at(&self, now: u64) {
        self.set_clock(now);
        self.alarm().armed_for = Tick::NEVER;
        let handler = self.alarm().handler.clone();
        handler.wake();
    }

    /// Starts enough timers for a sweep, from ten seconds on. Then postpones all but the first.
    fn start_and_postpone_many(&self) -> Vec<Pin<Box<Entry>>> {
        let deadlines = (0..5 * RESETS_PER_SWEEP).map(|n| 10 * SECOND + n * MS / 1000);
        let mut timers: Vec<_> = deadlines.map(|deadline| self.start(deadline)).collect();
        for timer in &mut timers[1..] {
            timer.as_mut().reset(Tick(100 * SECOND), self);
        }
        timers
    }
}

#[test]
fn a_timer_fires_at_its_deadline_and_not_a_nanosecond_before() {
    for clock in [ClockState::System, ClockState::Paused] {
        let driver = Driver::new(clock);
        let deadlines = [SECOND, SECOND + 1, 2 * SECOND];
        let _timers = deadlines.map(|deadline| driver.start(deadline));
        for (earlier, deadline) in deadlines.into_iter().enumerate() {
            driver.fire_at(deadline - 1);
            assert_eq!(
                (driver.wakes(), driver.armed_for()),
                (earlier, Tick(deadline))
            );
            driver.fire_at(deadline);
            assert_eq!(driver.wakes(), earlier + 1);
        }
        assert_eq!(driver.armed_for(), Tick::NEVER);
    }
}

#[test]
fn many_postponements_start_a_sweep_which_ends_before_the_first_deadline() {
    let driver = Driver::new(ClockState::System);
    let _timers = driver.start_and_postpone_many();
    assert!(driver.armed_for() < Tick(MS), "no sweep was requested");
    let mut steps = 0;
    while driver.armed_for() < Tick(10 * SECOND) {
        driver.fire_at(driver.armed_for().0);
        steps += 1;
        assert!(steps < 50, "the sweep does not end");
    }
    assert_eq!((driver.wakes(), driver.armed_for()), (0, Tick(10 * SECOND)));
    // One run reinserts too few timers to get this far without the sweep.
    driver.fire_at(10 * SECOND);
    assert_eq!(
        (driver.wakes(), driver.armed_for()),
        (1, Tick(100 * SECOND))
    );
}

#[test]
fn nothing_is_reinserted_early_on_a_paused_clock() {
    let driver = Driver::new(ClockState::Paused);
    let _timers = driver.start_and_postpone_many();
    assert_eq!(driver.armed_for(), Tick(10 * SECOND));
    driver.fire_at(10 * SECOND);
    assert_eq!(driver.armed_for(), Tick(10 * SECOND + MS / 1000));
}

#[test]
fn the_alarm_is_exact_for_some_rearms_and_again_once_a_timer_has_fired() {
    let driver = Driver::new(ClockState::System);
    let mut timers = Vec::new();
    for base in [0, 1000 * SECOND] {
        let last = base + 900 * SECOND;
        for n in 0..u64::from(EXACT_REARMS) {
            timers.push(driver.start(last - n));
            assert_eq!(driver.armed_for(), Tick(last - n));
        }
        // A run that fires nothing does not count.
        driver.fire_at(base);
        timers.push(driver.start(base + 2 * SECOND));
        assert_eq!(driver.armed_for(), Tick(base + SECOND));
        driver.fire_at(base + 1000 * SECOND);
    }
}

#[test]
fn cancelling_the_earliest_timer_moves_the_alarm_unless_that_is_due() {
    let driver = Driver::new(ClockState::System);
    let [a, b, c, _d] = [1, 2, 3, 4].map(|n| driver.start(n * SECOND));
    drop(b);
    assert_eq!(driver.armed_for(), Tick(SECOND));
    drop(a);
    assert_eq!(driver.armed_for(), Tick(3 * SECOND));
    driver.set_clock(3 * SECOND);
    drop(c);
    assert_eq!(driver.armed_for(), Tick(3 * SECOND));
}

#[test]
fn an_overdue_timer_waits_for_one_turn() {
    let driver = Driver::new(ClockState::System);
    driver.alarm().is_fired_by_turns = true;
    driver.set_clock(2 * SECOND);
    let _first = driver.start(SECOND);
    driver.fire_at(2 * SECOND);
    assert_eq!(
        (driver.wakes(), driver.poll_new(2 * SECOND).1),
        (1, Status::Due)
    );
}

#[test]
fn only_the_first_of_several_overdue_timers_arms_the_alarm() {
    let driver = Driver::new(ClockState::System);
    driver.alarm().is_fired_by_turns = true;
    driver.set_clock(2 * SECOND);
    let _later = driver.start(3 * SECOND);
    let arms = driver.alarm().arms;
    let _timers = [0, 1, 2].map(|n| driver.poll_new(SECOND + n));
    assert_eq!(driver.armed_for(), Tick(SECOND));
    assert_eq!(driver.alarm().arms, arms + 1);
}

#[test]
fn a_shutdown_wakes_the_timers_and_counts_them_as_cancelled() {
    let driver = Driver::new(ClockState::System);
    let _timers = [1, 2].map(|n| driver.start(n * SECOND));
    driver.alarm().is_closed = true;
    driver.fire_at(0);
    let stats = driver.shard.stats();
    assert_eq!((driver.wakes(), stats.cancelled, stats.fired), (2, 2, 0));
}

#[test]
fn a_run_fires_the_due_timers_of_every_shard_in_order_and_arms_only_its_own_alarm() {
    let (own, log) = (Driver::new(ClockState::System), Arc::default());
    let other = Driver::in_set(Arc::clone(&own.set), ClockState::System);
    let _own = [2, 4, 9].map(|n| own.start_logged(n * MS, true, &log));
    let _others = [1, 3, 5, 8].map(|n| other.start_logged(n * MS, false, &log));
    own.fire_at(6 * MS);
    assert_eq!(*log.lock(), [1, 2, 3, 4, 5].map(|n| n * MS));
    assert_eq!(
        [own.armed_for(), other.armed_for()],
        [Tick(9 * MS), Tick(MS)]
    );
}

#[tokio::test]
async fn the_timeouts_of_the_last_millisecond_wait_for_the_end_of_the_turn_or_the_next_run() {
    for is_end_reported in [true, false] {
        let (driver, log) = (Driver::new(ClockState::System), Arc::default());
        driver.alarm().plan = RunPlan::FireInTurn;
        let timers = [
            (MS, true),
            (2 * MS - 2, false),
            (2 * MS - 1, true),
            (2 * MS, false),
        ];
        let _timers = timers.map(|(at, is_timeout)| driver.start_logged(at, is_timeout, &log));
        driver.fire_at(2 * MS);
        assert_eq!(
            (log.lock().len(), driver.armed_for()),
            (2, Tick(2 * MS - 1))
        );
        match is_end_reported {
            true => tokio::task::yield_now().await,
            false => driver.fire_at(3 * MS),
        }
        assert_eq!(*log.lock(), timers.map(|it| it.0));
    }
}
