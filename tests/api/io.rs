use std::io::{ErrorKind, IoSlice};

use pairing_timer::io::IdleTimeout;
use pairing_timer::{Duration, Instant, Timer, sleep, timeout};
use tokio::io::{
    AsyncBufReadExt, AsyncReadExt, AsyncSeekExt, AsyncWriteExt, DuplexStream, duplex, split,
};
use tokio::task::JoinHandle;

use crate::support::*;

const IDLE: Duration = Duration::from_secs(10);

#[tokio::test]
async fn both_halves_of_a_stalled_socket_time_out() {
    for timer in timers() {
        let (socket, _peer) = sockets().await;
        let (mut reader, mut writer) = split(IdleTimeout::with_timer(socket, ms(50), timer));
        let read = tokio::spawn(async move { reader.read_u8().await });
        let write = tokio::spawn(async move {
            tokio::io::copy(&mut tokio::io::repeat(0).take(1 << 30), &mut writer).await
        });
        assert_eq!(
            or_hang(read).await.unwrap().unwrap_err().kind(),
            ErrorKind::TimedOut
        );
        assert_eq!(
            or_hang(write).await.unwrap().unwrap_err().kind(),
            ErrorKind::TimedOut
        );
    }
}

#[tokio::test]
async fn a_long_upload_holds_off_the_wait_for_its_answer() {
    for timer in timers() {
        let (socket, mut server) = sockets().await;
        let (mut reader, mut writer) = split(IdleTimeout::with_timer(socket, ms(500), timer));
        let answer = tokio::spawn(async move { reader.read_u8().await });
        for _ in 0..40 {
            writer.write_u8(0).await.unwrap();
            sleep(ms(20)).await;
        }
        server.read_exact(&mut [0; 40]).await.unwrap();
        server.write_u8(7).await.unwrap();
        assert_eq!(answer.await.unwrap().unwrap(), 7);
    }
}

/// Reads in a task of its own, and returns how long that took to time out.
fn read_until_timeout(
    mut stream: impl AsyncReadExt + Unpin + Send + 'static,
) -> JoinHandle<Duration> {
    let start = Instant::now();
    tokio::spawn(or_hang(async move {
        let error = stream.read_to_end(&mut Vec::new()).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut);
        start.elapsed()
    }))
}

fn pipe() -> (IdleTimeout<DuplexStream>, DuplexStream) {
    let (stream, peer) = duplex(64);
    (IdleTimeout::new(stream, IDLE), peer)
}

#[tokio::test(start_paused = true)]
async fn only_bytes_count_and_they_arm_no_timer() {
    let (stream, mut peer) = pipe();
    let (reader, mut writer) = split(stream);
    let read = read_until_timeout(reader);
    for step in 0..4 {
        tokio::time::sleep(IDLE - ms(1)).await;
        match step {
            0 => peer.write_u8(1).await.unwrap(),
            1 => writer.write_u8(1).await.unwrap(),
            2 => assert_eq!(
                writer.write_vectored(&[IoSlice::new(b"a")]).await.unwrap(),
                1
            ),
            _ => {
                writer.flush().await.unwrap();
                assert_eq!(writer.write(&[]).await.unwrap(), 0);
            }
        }
    }
    assert_eq!(read.await.unwrap(), 4 * IDLE - ms(3));
    assert_eq!(Timer::default().stats().armed, 1);
}

#[tokio::test(start_paused = true)]
async fn a_new_timeout_reaches_a_waiting_task() {
    for (first, second) in [(IDLE, IDLE / 2), (IDLE, IDLE * 2), (Duration::MAX, IDLE)] {
        let (stream, _peer) = pipe();
        stream.set_timeout(first);
        assert_eq!(stream.timeout(), first);
        let (handle, read) = (stream.handle(), read_until_timeout(stream));
        sleep(ms(1000)).await;
        handle.set_timeout(second);
        assert_eq!(read.await.unwrap(), second);
        handle.suspend().resume();
    }
}

#[tokio::test(start_paused = true)]
async fn the_time_restarts_when_the_last_suspension_ends() {
    for work in [IDLE / 4, IDLE] {
        let (stream, _peer) = pipe();
        let (handle, read) = (stream.handle(), read_until_timeout(stream));
        sleep(ms(1)).await;
        let (first, second) = (handle.suspend(), handle.suspend());
        sleep(work).await;
        first.resume();
        sleep(2 * work).await;
        drop(second);
        assert_eq!(read.await.unwrap(), ms(1) + 3 * work + IDLE);
    }
}

#[tokio::test(start_paused = true)]
async fn the_stream_is_usable_after_a_timeout() {
    let (mut stream, mut peer) = pipe();
    assert!(stream.read_u8().await.is_err());
    stream.write_u8(9).await.unwrap();
    assert_eq!(peer.read_u8().await.unwrap(), 9);
    assert_eq!(read_until_timeout(stream).await.unwrap(), IDLE);
}

/// When each of three tries of `operation` timed out.
async fn three_timeouts<T>(
    mut operation: impl AsyncFnMut() -> std::io::Result<T>,
) -> [Duration; 3] {
    let (start, mut ends) = (Instant::now(), [Duration::ZERO; 3]);
    for end in &mut ends {
        assert_eq!(operation().await.err().unwrap().kind(), ErrorKind::TimedOut);
        *end = start.elapsed();
    }
    ends
}

#[tokio::test(start_paused = true)]
async fn after_a_timeout_the_next_wait_is_a_whole_one() {
    let (mut stream, _peer) = pipe();
    let ends = three_timeouts(async || stream.read_u8().await).await;
    assert_eq!(ends, [IDLE, 2 * IDLE, 3 * IDLE]);
}

#[tokio::test(start_paused = true)]
async fn both_halves_hear_of_each_timeout_in_one_task_or_two() {
    for in_two_tasks in [false, true] {
        let (mut stream, _peer) = pipe();
        stream.write_all(&[0; 64]).await.unwrap();
        let (mut reader, mut writer) = split(stream);
        let read = three_timeouts(async move || reader.read_u8().await);
        let write = three_timeouts(async move || writer.write_u8(0).await);
        let ends = if in_two_tasks {
            let tasks = tokio::task::LocalSet::new();
            let (read, write) = (tasks.spawn_local(read), tasks.spawn_local(write));
            tasks.await;
            tokio::try_join!(read, write).unwrap()
        } else {
            tokio::join!(read, write)
        };
        assert_eq!([ends.0, ends.1], [[IDLE, 2 * IDLE, 3 * IDLE]; 2]);
    }
}

#[tokio::test]
async fn a_retry_waits_a_whole_limit_on_the_real_clock() {
    for timer in timers() {
        let ((stream, _peer), start) = (duplex(1), Instant::now());
        let mut stream = IdleTimeout::with_timer(stream, ms(10), timer);
        three_timeouts(async || stream.read_u8().await).await;
        assert!(start.elapsed() >= ms(30));
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_that_was_given_up_does_not_inherit_a_timeout() {
    let test = async {
        let ((mut stream, _peer), start) = (pipe(), Instant::now());
        assert!(timeout(IDLE / 2, stream.write_all(&[0; 65])).await.is_err());
        assert!(stream.read_u8().await.is_err() && stream.write_u8(0).await.is_err());
        assert_eq!(start.elapsed(), 2 * IDLE);
    };
    tokio::spawn(test).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn our_pings_do_not_keep_a_silent_peer_alive() {
    for idle in [IDLE, Duration::MAX] {
        let (mut stream, _peer) = pipe();
        stream.set_timeout(idle);
        stream.set_read_timeout(Some(ms(15_500)));
        sleep(ms(4000)).await;
        let read_and_ping = async || loop {
            tokio::select! {
                read = stream.read_u8() => return read,
                () = sleep(ms(1000)) => stream.write_u8(0).await.unwrap(),
            }
        };
        assert_eq!(
            three_timeouts(read_and_ping).await,
            [15_500, 31_000, 46_500].map(ms)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn neither_reads_nor_flushes_hold_a_write_limit_off() {
    let ((mut stream, mut peer), start) = (pipe(), Instant::now());
    stream.handle().set_write_timeout(Some(ms(15_500)));
    stream.write_all(&[0; 64]).await.unwrap();
    while timeout(ms(1000), stream.write_u8(0)).await.is_err() {
        peer.write_u8(0).await.unwrap();
        stream.read_u8().await.unwrap();
        stream.flush().await.unwrap();
        assert!(start.elapsed() < HOUR);
    }
    assert_eq!(start.elapsed(), ms(15_500));
}

#[tokio::test(start_paused = true)]
async fn a_read_limit_is_changed_lifted_and_suspended_from_afar() {
    type Change = fn(&pairing_timer::io::IdleHandle);
    let changes: [(Change, u64); 3] = [
        (|handle| handle.set_read_timeout(Some(ms(3000))), 3000),
        (|handle| handle.set_read_timeout(None), 10_000),
        (
            |handle| {
                let working = handle.suspend();
                tokio::spawn(async move {
                    sleep(3 * IDLE).await;
                    working.resume();
                });
            },
            36_000,
        ),
    ];
    for (change, end) in changes {
        let (stream, _peer) = pipe();
        stream.set_read_timeout(Some(ms(5000)));
        let (handle, read) = (stream.handle(), read_until_timeout(stream));
        sleep(ms(1000)).await;
        change(&handle);
        assert_eq!(read.await.unwrap(), ms(end));
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_slow_steady_reader_is_not_idle_until_it_stalls() {
    let (socket, mut peer) = sockets().await;
    let mut socket = IdleTimeout::for_socket(socket, ms(500));
    let write = tokio::spawn(async move {
        tokio::io::copy(&mut tokio::io::repeat(0).take(1 << 30), &mut socket).await
    });
    for _ in 0..120 {
        peer.read_exact(&mut [0; 16 * 1024]).await.unwrap();
        sleep(ms(16)).await;
    }
    assert!(!write.is_finished());
    let error = or_hang(write).await.unwrap().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
}

#[tokio::test(start_paused = true)]
async fn buffered_reads_are_passed_on_and_limited() {
    let ((stream, mut peer), start) = (duplex(64), Instant::now());
    let mut lines = IdleTimeout::new(tokio::io::BufReader::new(stream), IDLE).lines();
    peer.write_all(b"one\ntwo\n").await.unwrap();
    for line in ["one", "two"] {
        sleep(IDLE / 2).await;
        assert_eq!(lines.next_line().await.unwrap().unwrap(), line);
    }
    assert_eq!(
        lines.next_line().await.unwrap_err().kind(),
        ErrorKind::TimedOut
    );
    assert_eq!(start.elapsed(), 2 * IDLE);
}

#[tokio::test]
async fn seeks_are_passed_on() {
    let mut file = std::pin::pin!(IdleTimeout::new(std::io::Cursor::new(b"abc"), IDLE));
    assert_eq!(file.seek(std::io::SeekFrom::End(-1)).await.unwrap(), 2);
    assert_eq!(file.read_u8().await.unwrap(), b'c');
    assert_eq!(file.get_pin_mut().position(), 3);
}
