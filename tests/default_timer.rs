//! Setting the default changes the whole process, so this test has one to itself.

use pairing_timer::{DelayQueue, Duration, Timer, interval, sleep, timeout};

#[test]
fn the_free_functions_use_the_timer_that_was_set() {
    let timer = Timer::precise().unwrap();
    timer.clone().set_default().unwrap();
    assert!(Timer::precise().unwrap().set_default().is_err());

    let without_timers = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    let brief = Duration::from_micros(200);
    without_timers.block_on(async {
        sleep(brief).await;
        timeout(brief, std::future::pending::<()>())
            .await
            .unwrap_err();
        interval(brief).tick().await;
        let mut queue = DelayQueue::new();
        queue.insert((), brief);
        queue.next_expired().await;
    });
    assert_eq!(timer.stats().fired, 4);
    assert_eq!(Timer::default().stats(), timer.stats());
}
