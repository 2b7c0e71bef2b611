//! The reactor timer on a worker whose sockets crowd its descriptor out of tokio's I/O polls.

use std::net::UdpSocket;
use std::task::{Context, Waker};

use pairing_timer::{Duration, Instant, Timer};
use tokio::runtime::Builder;

/// Sends itself one packet after another, so that its socket is ready at every I/O poll.
async fn keep_busy(socket: UdpSocket) {
    socket.connect(socket.local_addr().unwrap()).unwrap();
    socket.set_nonblocking(true).unwrap();
    let socket = tokio::net::UdpSocket::from_std(socket).unwrap();
    loop {
        // This clears the socket's readiness, so that the next packet has to go through an I/O poll.
        while socket.try_recv(&mut [0]).is_ok() {}
        socket.send(&[7]).await.unwrap();
        socket.readable().await.unwrap();
    }
}

#[test]
fn it_has_fired_once_tokios_sleep_for_two_milliseconds_later_has() {
    let runtime = Builder::new_multi_thread()
        .worker_threads(1)
        .max_io_events_per_tick(128)
        .max_io_events_per_busy_tick(8)
        .enable_all()
        .build()
        .unwrap();
    for _ in 0..400 {
        runtime.spawn(keep_busy(UdpSocket::bind("127.0.0.1:0").unwrap()));
    }
    let task = runtime.spawn(async {
        let mut rounds = 0;
        while rounds < 20 {
            let deadline = Instant::now() + Duration::from_millis(10);
            let mut ours = Box::pin(Timer::reactor().sleep_until(deadline));
            let poll = ours.as_mut().poll(&mut Context::from_waker(Waker::noop()));
            if poll.is_pending() && Instant::now() < deadline {
                tokio::time::sleep_until(deadline + Duration::from_millis(2)).await;
                assert!(ours.is_elapsed(), "round {rounds}");
                rounds += 1;
            }
        }
    });
    runtime.block_on(task).unwrap();
}
