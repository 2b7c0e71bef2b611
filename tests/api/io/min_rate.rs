//! Least data rates on a stream.

use super::*;

const GRACE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
enum Way {
    Read,
    BufferedRead,
    Write,
}

const WAYS: [Way; 3] = [Way::Read, Way::BufferedRead, Way::Write];

/// A stream with a least rate of 100 bytes a second.
struct Transfer {
    stream: IdleTimeout<tokio::io::BufReader<DuplexStream>>,
    way: Way,
}

impl Transfer {
    /// For each of `steps`, the peer pauses and then moves that many bytes. Then it stalls.
    fn new(way: Way, steps: impl IntoIterator<Item = (Duration, usize)>) -> Self {
        let ((stream, mut peer), steps) = (duplex(1), Vec::from_iter(steps));
        tokio::spawn(async move {
            for (pause, bytes) in steps {
                sleep(pause).await;
                match way {
                    Way::Write => _ = peer.read_exact(&mut vec![0; bytes]).await?,
                    _ => peer.write_all(&vec![0; bytes]).await?,
                }
            }
            std::future::pending::<io::Result<()>>().await
        });
        let stream = IdleTimeout::new(tokio::io::BufReader::new(stream), Duration::MAX);
        let transfer = Self { stream, way };
        transfer.set_rate(100, GRACE);
        transfer
    }

    fn set_rate(&self, rate: u32, grace: Duration) {
        match self.way {
            Way::Write => self.stream.set_min_write_rate(rate, grace),
            _ => self.stream.set_min_read_rate(rate, grace),
        }
    }

    async fn run(&mut self, bytes: usize) -> io::Result<()> {
        for _ in 0..bytes {
            match self.way {
                Way::Read => _ = self.stream.read_u8().await?,
                Way::Write => self.stream.write_u8(0).await?,
                Way::BufferedRead => {
                    self.stream.fill_buf().await?;
                    self.stream.consume(1);
                }
            }
        }
        Ok(())
    }

    /// Checks that the transfer fails for its rate, `millis` from now or up to 20 ms later.
    async fn assert_fails_after(&mut self, millis: u64) {
        let (start, way) = (Instant::now(), self.way);
        let error = timeout(HOUR, self.run(usize::MAX)).await;
        let (error, took) = (error.unwrap().unwrap_err(), start.elapsed());
        assert_eq!(error.kind(), ErrorKind::TimedOut);
        let cause = match way {
            Way::Write => "write rate",
            _ => "read rate",
        };
        assert!(error.to_string().contains(cause), "{error}");
        assert!(
            (ms(millis)..=ms(millis + 20)).contains(&took),
            "{way:?}: {took:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_peer_is_cut_off_and_a_retry_has_the_whole_grace() {
    for way in WAYS {
        let mut transfer = Transfer::new(way, [(ms(100), 1); 1000]);
        transfer.assert_fails_after(11_100).await;
        transfer.assert_fails_after(11_100).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_peer_at_or_above_the_rate_is_never_cut_off() {
    for way in WAYS {
        for step in [(ms(8), 1), (ms(10), 1), (ms(9000), 900)] {
            let steps = std::iter::repeat_n(step, 9000 / step.1);
            Transfer::new(way, steps).run(9000).await.unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_fast_start_saves_nothing() {
    for way in WAYS {
        let mut transfer = Transfer::new(way, [(ms(1000), 5000)]);
        transfer.assert_fails_after(11_000).await;
    }
}

#[tokio::test(start_paused = true)]
async fn time_in_which_nobody_waits_neither_costs_nor_gives() {
    for way in WAYS {
        let mut transfer = Transfer::new(way, [(ms(4010), 1)]);
        // The pipe takes the first byte that is written with no wait.
        let bytes = if let Way::Write = way { 2 } else { 1 };
        transfer.run(bytes).await.unwrap();
        sleep(HOUR).await;
        transfer.assert_fails_after(6000).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_suspension_covers_the_rate_and_refills_the_allowance() {
    for way in WAYS {
        for length in [1000, 60_000] {
            let mut transfer = Transfer::new(way, [(ms(4000), 1)]);
            let handle = transfer.stream.handle();
            tokio::spawn(async move {
                sleep(ms(5000)).await;
                let _suspension = handle.suspend();
                sleep(ms(length)).await;
            });
            transfer.assert_fails_after(15_000 + length).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_handle_changes_the_rate_of_a_waiting_operation() {
    // Setting the same rate again refills nothing.
    for (rate, grace, fails_after) in [(100, GRACE, 10_000), (100, ms(1000), 6000)] {
        let mut transfer = Transfer::new(Way::Write, []);
        let handle = transfer.stream.handle();
        tokio::spawn(async move {
            sleep(ms(5000)).await;
            handle.set_min_write_rate(rate, grace);
        });
        transfer.assert_fails_after(fails_after).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_rate_of_zero_or_an_endless_grace_never_fails() {
    for way in WAYS {
        for (rate, grace) in [(0, Duration::ZERO), (u32::MAX, Duration::MAX)] {
            let mut transfer = Transfer::new(way, [(ms(6000), 1), (YEAR, 9)]);
            assert!(timeout(ms(9000), transfer.run(10)).await.is_err());
            transfer.set_rate(rate, grace);
            transfer.run(9).await.unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn retries_after_a_shorter_timeout_still_use_up_the_allowance() {
    let (mut transfer, start) = (Transfer::new(Way::Read, []), Instant::now());
    transfer.stream.set_read_timeout(Some(ms(3000)));
    for _ in 0..3 {
        let error = transfer.run(1).await.unwrap_err();
        assert!(!error.to_string().contains("rate"), "{error}");
    }
    assert_eq!(start.elapsed(), ms(9000));
    transfer.assert_fails_after(1000).await;
}

#[test]
fn bytes_that_come_faster_than_the_timer_ticks_do_not_defeat_a_high_rate() {
    for timer in timers() {
        runtime(false).block_on(or_hang(async {
            let ((stream, mut peer), start) = (duplex(1), Instant::now());
            tokio::spawn(async move {
                while peer.write_u8(0).await.is_ok() {
                    tokio::task::yield_now().await;
                }
            });
            let mut stream = IdleTimeout::with_timer(stream, Duration::MAX, timer);
            stream.set_min_read_rate(u32::MAX, ms(50));
            while stream.read_u8().await.is_ok() {}
            assert!(start.elapsed() >= ms(50));
        }));
    }
}

#[tokio::test(start_paused = true)]
async fn the_peer_does_not_pay_for_a_long_stall_of_ours() {
    let mut transfer = Transfer::new(Way::Read, [(ms(1000), 500)]);
    assert!(timeout(ms(1), transfer.run(1)).await.is_err());
    sleep(HOUR).await;
    transfer.run(500).await.unwrap();
    transfer.assert_fails_after(10_000).await;
}

#[tokio::test(start_paused = true)]
async fn a_pause_of_ours_after_one_poll_is_charged_only_until_the_peer_moves() {
    for way in WAYS {
        for pause in [2000, 9999, 10_001, 60_000] {
            let mut transfer = Transfer::new(way, [(ms(1010), 1)]);
            // The pipe takes the first byte that is written with no wait.
            assert!(timeout(ms(1), transfer.run(2)).await.is_err());
            sleep(ms(pause - 1)).await;
            transfer.run(1).await.unwrap();
            // A wait that is long past its deadline is free altogether.
            let left = if pause > 10_002 { 10_000 } else { 9000 };
            transfer.assert_fails_after(left).await;
        }
    }
}

/// These peers never read fast, so their steps stay small, and the grace is the time to move only 512 KiB
/// at the least rate.
#[cfg(target_os = "linux")]
#[test]
fn on_tcp_a_reader_at_twice_the_rate_survives_and_one_at_half_does_not() {
    /// Writes 3 MiB to a peer that pauses after each 32 KiB. Also returns whether it kept that pace.
    async fn download(pause: Duration, rate: u32, grace: Duration) -> (io::Result<u64>, bool) {
        let ((socket, mut peer), mut times) = (sockets().await, vec![Instant::now()]);
        let mut socket = IdleTimeout::for_socket(socket, Duration::MAX);
        socket.set_min_write_rate(rate, grace);
        let mut source = tokio::io::repeat(0).take(3 << 20);
        let read = async {
            loop {
                peer.read_exact(&mut [0; 32 * 1024]).await.unwrap();
                sleep(pause).await;
                times.push(Instant::now());
            }
        };
        let result = tokio::select! {
            result = tokio::io::copy(&mut source, &mut socket) => result,
            never = read => never,
        };
        times.push(Instant::now());
        (
            result,
            times.windows(2).all(|two| two[1] - two[0] < 2 * pause),
        )
    }
    until_set_up(ms(500), |grace| {
        let (runtime, rate) = (
            runtime(false),
            (512.0 * 1024.0 / grace.as_secs_f64()) as u32,
        );
        let (slow, _) = runtime.block_on(download(grace / 8, rate, grace));
        assert_eq!(slow.unwrap_err().kind(), ErrorKind::TimedOut);
        let (honest, was_steady) = runtime.block_on(download(grace / 32, rate, grace));
        assert!(honest.is_ok() || !was_steady, "{honest:?}");
        honest.ok()
    });
}
