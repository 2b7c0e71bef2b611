mod min_rate;

use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use futures::SinkExt;
use pairing_timer::io::IdleTimeout;
use pairing_timer::{Duration, Instant, Timer, sleep, timeout};
use tokio::io::{
    AsyncBufReadExt, AsyncReadExt, AsyncSeekExt, AsyncWrite, AsyncWriteExt, DuplexStream,
    copy_bidirectional, duplex, split,
};
use tokio::task::JoinHandle;
use tokio_util::codec::{FramedWrite, LinesCodec};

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

#[test]
fn a_long_upload_keeps_the_read_of_its_answer_from_timing_out() {
    async fn answer(timer: &Timer, idle: Duration) -> Option<io::Result<u8>> {
        let ((socket, mut server), mut times) = (sockets().await, vec![Instant::now()]);
        let (mut reader, mut writer) = split(IdleTimeout::with_timer(socket, idle, timer.clone()));
        let answer = tokio::spawn(async move { reader.read_u8().await });
        let upload = async {
            for _ in 0..40 {
                writer.write_u8(0).await?;
                times.push(Instant::now());
                sleep(idle / 25).await;
            }
            server.read_exact(&mut [0; 40]).await?;
            server.write_u8(7).await?;
            answer.await?
        };
        let answer = upload.await;
        times.push(Instant::now());
        // If the machine stalled, the stream may truly have been idle.
        let was_steady = times.windows(2).all(|two| two[1] - two[0] < idle / 2);
        (answer.is_ok() || was_steady).then_some(answer)
    }
    for timer in timers() {
        let attempt = |idle| runtime(false).block_on(answer(&timer, idle));
        assert_eq!(until_set_up(ms(500), attempt).unwrap(), 7);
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
async fn three_timeouts<T>(mut operation: impl AsyncFnMut() -> io::Result<T>) -> [Duration; 3] {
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
async fn both_halves_get_each_timeout_in_one_task_or_two() {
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
async fn a_retry_waits_a_whole_timeout_on_the_real_clock() {
    for timer in timers() {
        let ((stream, _peer), start) = (duplex(1), Instant::now());
        let mut stream = IdleTimeout::with_timer(stream, ms(10), timer);
        three_timeouts(async || stream.read_u8().await).await;
        assert!(start.elapsed() >= ms(30));
    }
}

/// Polls `future` with a new waker each time, so that `will_wake` is false for any earlier one.
async fn with_new_wakers<F: Future>(future: F) -> F::Output {
    struct Forward(Waker);
    impl std::task::Wake for Forward {
        fn wake(self: std::sync::Arc<Self>) {
            self.0.wake_by_ref();
        }
    }
    let mut future = pin!(future);
    poll_fn(|cx| {
        let waker = std::sync::Arc::new(Forward(cx.waker().clone())).into();
        future.as_mut().poll(&mut Context::from_waker(&waker))
    })
    .await
}

#[tokio::test(start_paused = true)]
async fn a_write_that_was_given_up_does_not_inherit_a_timeout() {
    let test = || async {
        let ((mut stream, _peer), start) = (pipe(), Instant::now());
        assert!(timeout(IDLE / 2, stream.write_all(&[0; 65])).await.is_err());
        assert!(stream.read_u8().await.is_err() && stream.write_u8(0).await.is_err());
        assert_eq!(start.elapsed(), 2 * IDLE);
    };
    test().await;
    tokio::spawn(test()).await.unwrap();
    with_new_wakers(test()).await;
    tokio::spawn(with_new_wakers(test())).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_write_that_another_task_gave_up_does_not_inherit_a_timeout() {
    let ((mut stream, _peer), start) = (pipe(), Instant::now());
    assert!(timeout(IDLE / 2, stream.write_all(&[0; 65])).await.is_err());
    let next_owner = tokio::spawn(async move {
        assert!(stream.read_u8().await.is_err() && stream.write_u8(0).await.is_err());
    });
    next_owner.await.unwrap();
    assert_eq!(start.elapsed(), 2 * IDLE);
}

#[tokio::test(start_paused = true)]
async fn both_halves_get_each_timeout_whatever_their_wakers() {
    let (mut stream, _peer) = pipe();
    stream.write_all(&[0; 64]).await.unwrap();
    let (mut reader, mut writer) = split(stream);
    let ends = futures::future::join_all([
        Box::pin(three_timeouts(async || reader.read_u8().await))
            as Pin<Box<dyn Future<Output = _>>>,
        Box::pin(with_new_wakers(three_timeouts(async || {
            writer.write_u8(0).await
        }))),
    ]);
    assert_eq!(or_hang(ends).await, [[IDLE, 2 * IDLE, 3 * IDLE]; 2]);
}

/// Tasks of other executors have no id to tell them apart by.
#[test]
fn both_halves_get_a_timeout_on_another_executor() {
    for on_two_threads in [false, true] {
        let (mut stream, _peer) = pipe();
        smol::block_on(stream.write_all(&[0; 64])).unwrap();
        let (handle, suspension) = (stream.handle(), stream.suspend());
        let (mut reader, mut writer) = split(stream);
        let (mut read, mut write) = (armed(reader.read_u8()), armed(writer.write_u8(0)));
        handle.set_timeout(ms(20));
        suspension.resume();
        // After the first failure, only the timeout that was passed on can end the other half.
        let read = async {
            assert!(read.as_mut().await.is_err());
            handle.set_timeout(HOUR);
        };
        let write = async {
            assert!(write.as_mut().await.is_err());
            handle.set_timeout(HOUR);
        };
        let (read, write) = (timeout(ms(60_000), read), timeout(ms(60_000), write));
        let start = Instant::now();
        let results = match on_two_threads {
            true => std::thread::scope(|scope| {
                let write = scope.spawn(|| smol::block_on(write));
                (smol::block_on(read), write.join().unwrap())
            }),
            false => {
                let executor = smol::LocalExecutor::new();
                let tasks = futures::future::join(executor.spawn(read), executor.spawn(write));
                smol::block_on(executor.run(tasks))
            }
        };
        assert_eq!(results, (Ok(()), Ok(())));
        assert!(start.elapsed() < ms(60_000));
    }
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
async fn neither_reads_nor_flushes_postpone_a_write_timeout() {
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
async fn a_handle_changes_removes_and_suspends_a_read_timeout() {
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
#[test]
fn a_slow_steady_reader_is_not_idle_until_it_stalls() {
    async fn attempt(idle: Duration) -> Option<()> {
        let ((socket, mut peer), mut times) = (sockets().await, vec![Instant::now()]);
        let mut socket = IdleTimeout::for_socket(socket, idle);
        let write = tokio::spawn(async move {
            tokio::io::copy(&mut tokio::io::repeat(0).take(1 << 30), &mut socket).await
        });
        let pause = idle / 31;
        for _ in 0..120 {
            let read = peer.read_exact(&mut [0; 16 * 1024]).await;
            sleep(pause).await;
            times.push(Instant::now());
            if write.is_finished() {
                // That is right only if the machine held the reader to under half its pace.
                let was_steady = times.windows(2).all(|two| two[1] - two[0] < 2 * pause);
                assert!(!was_steady, "{:?}", write.await);
                return None;
            }
            read.unwrap();
        }
        let error = or_hang(write).await.unwrap().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut);
        Some(())
    }
    until_set_up(ms(500), |idle| runtime(false).block_on(attempt(idle)));
}

#[tokio::test(start_paused = true)]
async fn buffered_reads_are_passed_on_and_time_out() {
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
    let mut file = pin!(IdleTimeout::new(io::Cursor::new(b"abc"), IDLE));
    assert_eq!(file.seek(io::SeekFrom::End(-1)).await.unwrap(), 2);
    assert_eq!(file.read_u8().await.unwrap(), b'c');
    assert_eq!(file.get_pin_mut().position(), 3);
}

/// A writer whose peer has stalled. As with TLS, a flush is ready and a shutdown waits for the peer.
struct Stalled;

impl AsyncWrite for Stalled {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, buf: &[u8]) -> Poll<io::Result<usize>> {
        match buf {
            [] => Poll::Ready(Ok(0)),
            _ => Poll::Pending,
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Pending
    }
}

fn with_write_timeout<S>(stream: S) -> IdleTimeout<S> {
    let stream = IdleTimeout::new(stream, Duration::MAX);
    stream.set_write_timeout(Some(IDLE));
    stream
}

#[tokio::test(start_paused = true)]
async fn a_write_timeout_ends_the_close_of_a_framed_sink() {
    let mut sink = FramedWrite::new(with_write_timeout(Stalled), LinesCodec::new());
    let start = Instant::now();
    assert!(or_hang(SinkExt::<String>::close(&mut sink)).await.is_err());
    assert_eq!(start.elapsed(), IDLE);
}

#[tokio::test(start_paused = true)]
async fn an_empty_transfer_ends_no_other_operations_wait() {
    let (mut stream, start) = (pin!(with_write_timeout(Stalled)), Instant::now());
    let write = poll_fn(|cx| {
        assert!(stream.as_mut().poll_write(cx, &[]).is_ready());
        let no_bytes = [IoSlice::new(&[])];
        assert!(
            stream
                .as_mut()
                .poll_write_vectored(cx, &no_bytes)
                .is_ready()
        );
        stream.as_mut().poll_write(cx, b"a")
    });
    assert!(or_hang(write).await.is_err());
    assert_eq!(start.elapsed(), IDLE);

    let (stream, _peer) = duplex(1);
    // `Take` answers a read at once while its limit is zero.
    let mut stream = IdleTimeout::new(stream.take(1), Duration::MAX);
    stream.set_read_timeout(Some(IDLE));
    assert!(timeout(IDLE / 2, stream.read_u8()).await.is_err());
    stream.get_mut().set_limit(0);
    assert_eq!(stream.read(&mut []).await.unwrap(), 0);
    stream.get_mut().set_limit(1);
    assert_eq!(read_until_timeout(stream).await.unwrap(), IDLE / 2);
}

#[tokio::test(start_paused = true)]
async fn a_proxy_whose_client_half_closed_ends_only_if_both_streams_are_wrapped() {
    for (upstream_timeout, ends) in [(Duration::MAX, false), (IDLE, true)] {
        let ((mut client, mut its_peer), (upstream, _silent)) = (pipe(), duplex(64));
        let mut upstream = IdleTimeout::new(upstream, upstream_timeout);
        its_peer.shutdown().await.unwrap();
        let copied = timeout(HOUR, copy_bidirectional(&mut client, &mut upstream)).await;
        let error = copied.ok().map(|result| result.unwrap_err().kind());
        assert_eq!(error, ends.then_some(ErrorKind::TimedOut));
    }
}

#[tokio::test]
async fn a_socket_can_time_out_on_a_chosen_timer() {
    let ((socket, _peer), timer) = (sockets().await, Timer::precise().unwrap());
    let mut socket = IdleTimeout::for_socket_with_timer(socket, ms(20), timer.clone());
    #[cfg(target_os = "linux")]
    {
        let low_water_mark = socket2::SockRef::from(socket.get_ref()).tcp_notsent_lowat();
        assert_eq!(low_water_mark.unwrap(), 16 * 1024);
    }
    socket.set_timeout(HOUR);
    let read = armed(socket.read_u8());
    assert_eq!(timer.stats().live, 1);
    drop(read);
    socket.set_timeout(ms(1));
    read_until_timeout(socket).await.unwrap();
}

#[cfg(feature = "hyper")]
mod under_hyper {
    use hyper::server::conn::http1;
    use hyper::service::service_fn;
    use hyper::{Request, Response};
    use hyper_util::rt::TokioIo;

    use super::*;

    /// Serves one connection, with a header timeout, and answers each request with `len` bytes.
    async fn serve(
        stream: impl AsyncReadExt + AsyncWrite + Unpin,
        len: usize,
    ) -> hyper::Result<()> {
        let respond = service_fn(async |_| Response::builder().body("a".repeat(len)));
        let mut http = http1::Builder::new();
        http.timer(Timer::default()).header_read_timeout(IDLE);
        http.serve_connection(TokioIo::new(stream), respond).await
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_timeout_ends_a_shutdown() {
        let closed_by_client = tokio::io::join(tokio::io::empty(), Stalled);
        let (stream, start) = (with_write_timeout(closed_by_client), Instant::now());
        assert!(or_hang(serve(stream, 0)).await.is_err());
        assert_eq!(start.elapsed(), IDLE);
    }

    #[tokio::test(start_paused = true)]
    async fn a_read_timeout_counts_from_before_the_request() {
        enum Setup {
            ReadTimeout,
            ReadTimeoutRestarted,
            IdleTimeout,
        }
        for (setup, waited) in [
            (Setup::ReadTimeout, ms(100)),
            (Setup::ReadTimeoutRestarted, IDLE),
            (Setup::IdleTimeout, IDLE),
        ] {
            let (stream, _silent_server) = pipe();
            let handle = stream.handle();
            if !matches!(setup, Setup::IdleTimeout) {
                handle.set_timeout(Duration::MAX);
                handle.set_read_timeout(Some(IDLE));
            }
            let handshake = hyper::client::conn::http1::handshake(TokioIo::new(stream));
            let (mut sender, connection) = handshake.await.unwrap();
            tokio::spawn(connection);

            sleep(IDLE - ms(100)).await;
            if matches!(setup, Setup::ReadTimeoutRestarted) {
                handle.suspend().resume();
            }
            let (start, request) = (Instant::now(), Request::new(String::new()));
            assert!(or_hang(sender.send_request(request)).await.is_err());
            assert_eq!(start.elapsed(), waited);
        }
    }

    /// Returns a connection whose client reads 64 bytes at a time, and is never quite idle.
    async fn from_a_slow_reader() -> IdleTimeout<DuplexStream> {
        let (stream, mut client) = pipe();
        let request = b"GET / HTTP/1.1\r\nconnection: close\r\n\r\n";
        client.write_all(request).await.unwrap();
        tokio::spawn(async move {
            while client.read(&mut [0; 64]).await.unwrap() > 0 {
                sleep(IDLE / 2).await;
            }
        });
        stream.set_write_timeout(Some(IDLE));
        stream
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_reader_is_stopped_by_a_timeout_on_the_connection_but_not_on_the_stream() {
        let start = Instant::now();
        serve(from_a_slow_reader().await, 64 * 1024).await.unwrap();
        assert!(start.elapsed() > HOUR);

        let connection = serve(from_a_slow_reader().await, 64 * 1024);
        assert!(timeout(ms(300_000), connection).await.is_err());
    }

    #[tokio::test(start_paused = true)]
    async fn a_read_timeout_cuts_a_long_response_short() {
        let (stream, start) = (from_a_slow_reader().await, Instant::now());
        stream.set_read_timeout(Some(3 * IDLE));
        assert!(serve(stream, 64 * 1024).await.is_err());
        assert_eq!(start.elapsed(), 3 * IDLE);
    }
}

#[tokio::test(start_paused = true)]
async fn both_halves_get_a_timeout_from_two_sets_of_futures_in_one_task() {
    use futures::StreamExt;
    use futures::stream::FuturesUnordered;

    let (reads, writes, start) = (
        FuturesUnordered::new(),
        FuturesUnordered::new(),
        Instant::now(),
    );
    let _peers = [IDLE, 10 * IDLE].map(|idle| {
        let (stream, peer) = duplex(1);
        let (mut reader, mut writer) = split(IdleTimeout::new(stream, idle));
        reads.push(async move {
            reader
                .read_u8()
                .await
                .map_err(|_| start.elapsed())
                .unwrap_err()
        });
        writes.push(async move {
            writer
                .write_all(&[0; 9])
                .await
                .map_err(|_| start.elapsed())
                .unwrap_err()
        });
        peer
    });
    let both = async { futures::join!(reads.collect::<Vec<_>>(), writes.collect::<Vec<_>>()) };
    let expected = vec![IDLE, 10 * IDLE];
    assert_eq!(
        tokio::spawn(both).await.unwrap(),
        (expected.clone(), expected)
    );
}

#[test]
fn a_write_that_was_given_up_does_not_inherit_a_timeout_on_another_thread() {
    let ((stream, _peer), start) = (duplex(1), Instant::now());
    let mut stream = IdleTimeout::new(stream, ms(50));
    let executor = smol::LocalExecutor::new();
    smol::block_on(executor.run(executor.spawn(async {
        let _ = futures::poll!(pin!(stream.write_all(&[0; 9])));
        stream.read_u8().await.unwrap_err();
    })));
    drop(executor);
    let writer = std::thread::spawn(move || smol::block_on(stream.write_u8(0)).unwrap_err());
    writer.join().unwrap();
    assert!(start.elapsed() >= ms(100));
}
