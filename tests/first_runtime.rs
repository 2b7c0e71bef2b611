//! A process's first runtime is older than its first timer. Where instants do not go back far, as on
//! Windows, that must not cost the timer its order with tokio's. This is the process's only test.

mod support;

use futures::future::try_join_all;
use tokio::time::{Duration, Instant, Sleep, sleep_until};

use support::*;

/// Spawns 2,000 timeouts, each around a sleep of tokio's that ends 100 µs earlier. Returns how many
/// failed. `timeout_at` gives whether its sleep ended in time.
async fn count_failures<F>(timeout_at: fn(Instant, Sleep) -> F) -> usize
where
    F: Future<Output = bool> + Send + 'static,
{
    let start = Instant::now() + ms(100);
    let call = |n: u32| {
        let at = start + n * Duration::from_micros(137);
        // The first timer is made and polled with no turn of the runtime in between.
        tokio::spawn(
            async move { timeout_at(at + Duration::from_micros(100), sleep_until(at)).await },
        )
    };
    let calls = try_join_all((0..2000).map(call)).await.unwrap();
    calls.into_iter().filter(|in_time| !in_time).count()
}

#[test]
fn a_timeout_does_not_overtake_tokios_earlier_sleep_inside_it() {
    runtime(false).block_on(or_hang(async {
        let tokios =
            count_failures(
                |at, sleep| async move { tokio::time::timeout_at(at, sleep).await.is_ok() },
            )
            .await;
        let ours = count_failures(|at, sleep| async move {
            pairing_timer::timeout_at(at, sleep).await.is_ok()
        })
        .await;
        assert_eq!(
            (tokios, ours),
            (0, 0),
            "failures of tokio's timeouts and of ours"
        );
    }));
}
