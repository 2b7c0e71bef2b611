use std::cell::Cell;
use std::rc::Rc;
use std::task::Waker;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use futures::task::LocalSpawnExt;
use pairing_timer::{Duration, Instant, Timer, sleep, sleep_until};
use tokio::time::advance;

use crate::support::*;

on_every_driver! {
    async fn many_fire_and_none_early(timer) {
        let (start, mut rng) = (Instant::now() + ms(200), fastrand::Rng::with_seed(1));
        let wait = |deadline| {
            let sleep = timer.sleep_until(deadline);
            async move {
                sleep.await;
                assert!(Instant::now() >= deadline);
            }
        };
        let all: FuturesUnordered<_> = (0..5000).map(|_| wait(start + Duration::from_nanos(rng.u64(..30_000_000)))).collect();
        assert_eq!(all.count().await, 5000);
    }

    async fn a_reset_needs_no_new_poll(timer) {
        let (task, start) = (Task::new(), Instant::now());
        let mut sleep = Box::pin(timer.sleep(HOUR));
        assert!(task.poll(&mut sleep).is_pending());
        sleep.as_mut().reset(start + 2 * HOUR);
        sleep.as_mut().reset(start + ms(20));
        task.woken().await;
        assert!(sleep.is_elapsed() && start.elapsed() >= ms(20));
    }

    async fn a_reset_to_later_holds_the_timer_off(timer) {
        let (sleep, later) = until_set_up(ms(100), |delay| {
            let mut sleep = register(Waker::noop(), timer.sleep(delay))?;
            let (first, later) = (sleep.deadline(), sleep.deadline() + ms(30));
            sleep.as_mut().reset(later);
            (Instant::now() < first).then_some((sleep, later))
        });
        sleep.await;
        assert!(Instant::now() >= later);
    }

    async fn a_finished_sleep_stays_ready_until_reset(timer) {
        let (task, mut sleep) = (Task::new(), Box::pin(timer.sleep(ms(1))));
        sleep.as_mut().await;
        assert!(task.poll(&mut sleep).is_ready() && task.poll(&mut sleep).is_ready());
        sleep.as_mut().reset(Instant::now() + HOUR);
        assert!(!sleep.is_elapsed());
        sleep.as_mut().reset(Instant::now() + ms(1));
        task.woken().await;
    }

    async fn a_task_that_takes_over_a_finished_sleep_is_not_woken_by_a_reset_as_in_tokio(timer) {
        // To set an alarm that is clear may take a poll.
        let _keeps_the_alarm_set = armed(timer.sleep(HOUR / 2));
        let (mut ours, mut tokios) = (Box::pin(timer.sleep(ms(1))), Box::pin(tokio::time::sleep(ms(1))));
        tokio::join!(&mut ours, &mut tokios);
        let (our_task, its_task) = (Task::new(), Task::new());
        assert!(our_task.poll(&mut ours).is_ready() && its_task.poll(&mut tokios).is_ready());
        ours.as_mut().reset(Instant::now() + HOUR);
        tokios.as_mut().reset(Instant::now() + HOUR);
        assert_eq!((our_task.wakes(), its_task.wakes()), (0, 0));
    }

    async fn only_the_latest_waker_is_woken(timer) {
        let (first, second, mut sleep) = (Task::new(), Task::new(), Box::pin(timer.sleep(HOUR)));
        assert!(first.poll(&mut sleep).is_pending() && second.poll(&mut sleep).is_pending());
        sleep.as_mut().reset(Instant::now() + ms(5));
        second.woken().await;
        assert_eq!((first.wakes(), std::sync::Arc::strong_count(&first)), (0, 1));
    }

    async fn huge_durations_wait_and_leave_near_timers_alone(timer) {
        let task = Task::new();
        let mut far = [3 * YEAR, 100 * YEAR, Duration::MAX].map(|delay| Box::pin(timer.sleep(delay)));
        far.iter_mut().for_each(|sleep| assert!(task.poll(sleep).is_pending()));
        timer.sleep(ms(2)).await;
        far.iter_mut().for_each(|sleep| sleep.as_mut().reset(Instant::now() + 10_000 * YEAR));
        timer.sleep(ms(2)).await;
        assert_eq!(task.wakes(), 0);
        far[0].as_mut().reset(Instant::now() + ms(2));
        task.woken().await;
    }

    async fn zero_length_sleeps_share_the_thread(timer) {
        let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let sender = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        sender.send_to(b"hello", socket.local_addr().unwrap()).unwrap();
        let io = tokio::spawn(async move { socket.readable().await });
        // Where another worker may have the task, it takes its time.
        let alone = tokio::runtime::Handle::current().metrics().num_workers() == 1;
        for n in (0..).take_while(|_| !io.is_finished()) {
            assert!(n < 1000 || !alone);
            timer.sleep(Duration::ZERO).await;
        }
    }

    async fn an_earlier_timer_overtakes_a_sleeping_driver(timer) {
        let _far = armed(timer.sleep(HOUR));
        for _ in 0..100 {
            timer.sleep(Duration::from_micros(50)).await;
        }
        assert_eq!(timer.stats().live, 1);
    }

    async fn falling_deadlines_overflow_no_stack(timer) {
        let start = Instant::now();
        let mut all: Vec<_> = (0..200_000).map(|n| armed(timer.sleep_until(start + HOUR - ms(n)))).collect();
        all[0].as_mut().reset(start + ms(1));
        all[0].as_mut().await;
        while all.pop().is_some() {}
        assert_eq!(timer.stats().live, 0);
    }

    async fn a_forgotten_sleep_does_no_harm(timer) {
        static LEAKED: std::sync::Mutex<Vec<&dyn Sync>> = std::sync::Mutex::new(Vec::new());
        let (task, mut sleep) = (Task::new(), Box::pin(timer.sleep(HOUR)));
        assert!(task.poll(&mut sleep).is_pending());
        sleep.as_mut().reset(Instant::now() + ms(5));
        LEAKED.lock().unwrap().push(Box::leak(Box::new(sleep)));
        task.woken().await;
    }
}

#[tokio::test(start_paused = true)]
async fn equal_deadlines_wake_in_the_order_armed() {
    let (deadline, (sender, receiver)) = (Instant::now() + ms(10), std::sync::mpsc::channel());
    for (n, sender) in vec![sender; 5000].into_iter().enumerate() {
        tokio::spawn(async move {
            sleep_until(deadline).await;
            sender.send(n).unwrap();
        });
    }
    sleep(ms(20)).await;
    assert!(receiver.try_iter().eq(0..5000));
}

#[tokio::test(start_paused = true)]
async fn sleeps_wake_by_their_millisecond_and_then_in_the_order_armed() {
    let (start, (woken, order)) = (Instant::now(), std::sync::mpsc::channel());
    let _sleeps = [2900, 1999, 2001, 1001, 3000, 2000].map(|micros| {
        let woken = woken.clone();
        let waker = std::sync::Arc::new(OnWakeOrDrop::new(move || _ = woken.send(micros)));
        register(
            &waker.into(),
            sleep_until(start + Duration::from_micros(micros)),
        )
    });
    sleep(ms(5)).await;
    assert_eq!(
        Vec::from_iter(order.try_iter()),
        [1999, 1001, 2000, 2900, 2001, 3000]
    );
}

#[tokio::test(start_paused = true)]
async fn advance_fires_exactly_what_is_due() {
    let [near, far] = [10, 11].map(|delay| armed(sleep(ms(delay))));
    advance(ms(9)).await;
    assert!(!near.is_elapsed());
    advance(ms(1)).await;
    assert!(near.is_elapsed() && !far.is_elapsed());
}

#[tokio::test(start_paused = true)]
async fn the_clock_does_not_jump_to_a_cancelled_timer() {
    let start = Instant::now();
    for round in 0..100 {
        drop([10, 20].map(|seconds| armed(sleep(Duration::from_secs(seconds + round)))));
    }
    let (sender, receiver) = tokio::sync::oneshot::channel();
    std::thread::spawn(|| {
        std::thread::sleep(ms(30));
        sender.send(()).unwrap();
    });
    receiver.await.unwrap();
    assert_eq!(start.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn age_changes_nothing() {
    for _ in 0..30 {
        let start = Instant::now();
        sleep(3 * YEAR).await;
        sleep(ms(7)).await;
        assert_eq!(start.elapsed(), 3 * YEAR + ms(7));
    }
}

#[tokio::test]
async fn pausing_and_resuming_fires_nothing_early() {
    let mut sleep = armed(sleep(HOUR));
    tokio::time::pause();
    advance(HOUR - ms(500)).await;
    tokio::time::resume();
    sleep.as_mut().await;
    assert!(Instant::now() >= sleep.deadline());
}

#[test]
fn zero_length_sleeps_share_a_foreign_executor() {
    let (mut pool, ran) = (
        futures::executor::LocalPool::new(),
        Rc::new(Cell::new(false)),
    );
    let theirs = Rc::clone(&ran);
    pool.spawner()
        .spawn_local(async move { theirs.set(true) })
        .unwrap();
    pool.run_until(async {
        for _ in 0..1000 {
            Timer::default().sleep(Duration::ZERO).await;
        }
        assert!(ran.get());
    });
}

#[tokio::test(start_paused = true)]
async fn the_deadline_comes_back_exactly() {
    let (now, odd) = (Instant::now(), Duration::new(5, 999_999_999));
    assert_eq!(pairing_timer::sleep(odd).deadline(), now + odd);
    for deadline in [now - odd, now + odd, now + 1000 * YEAR] {
        assert_eq!(pairing_timer::sleep_until(deadline).deadline(), deadline);
    }
}

#[tokio::test]
async fn one_begun_on_the_real_clock_leaves_a_paused_one_nothing_to_jump_to() {
    for cancel in [false, true] {
        let sleep = armed(pairing_timer::sleep(HOUR));
        tokio::time::pause();
        match cancel {
            true => drop(sleep),
            false => sleep.await,
        }
        let (start, (done, idle)) = (Instant::now(), tokio::sync::oneshot::channel::<()>());
        std::thread::spawn(move || {
            std::thread::sleep(ms(20));
            drop(done);
        });
        _ = idle.await;
        assert_eq!(start.elapsed(), Duration::ZERO);
        tokio::time::resume();
    }
}
