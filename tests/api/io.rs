use std::io::{ErrorKind, IoSlice};

use pairing_timer::io::IdleTimeout;
use pairing_timer::{Duration, Instant, Timer, sleep};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex, split};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

use crate::support::*;

const IDLE: Duration = Duration::from_secs(10);

async fn sockets() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = TcpStream::connect(listener.local_addr().unwrap())
        .await
        .unwrap();
    (client, listener.accept().await.unwrap().0)
}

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
