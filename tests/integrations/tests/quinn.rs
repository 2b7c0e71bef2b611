//! Real QUIC connections on loopback, with a `Timer` as quinn's runtime.

// The TLS provider needs a C compiler for each target, so it is built for Linux only.
#![cfg(target_os = "linux")]

use std::net::UdpSocket;
use std::sync::Arc;

use pairing_timer::{Duration, Instant, Timer};
use quinn::rustls::RootCertStore;
use quinn::rustls::pki_types::PrivatePkcs8KeyDer;
use quinn::{
    ClientConfig, Connection, ConnectionError, Endpoint, EndpointConfig, Runtime, ServerConfig,
    TransportConfig,
};

fn timers() -> [Timer; 3] {
    [
        Timer::default(),
        Timer::reactor(),
        Timer::precise().unwrap(),
    ]
}

fn loopback_socket() -> UdpSocket {
    UdpSocket::bind("127.0.0.1:0").unwrap()
}

/// A server's configuration with a new self-signed certificate, and that of a client who trusts it.
fn configs() -> (ServerConfig, ClientConfig) {
    let identity = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let certificate = identity.cert.der().clone();
    let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone()).unwrap();
    (
        ServerConfig::with_single_cert(vec![certificate], key.into()).unwrap(),
        ClientConfig::with_root_certificates(Arc::new(roots)).unwrap(),
    )
}

fn endpoint(timer: &Timer, server: Option<ServerConfig>, socket: UdpSocket) -> Endpoint {
    let runtime = Arc::new(timer.clone());
    Endpoint::new(EndpointConfig::default(), server, socket, runtime).unwrap()
}

async fn accept(server: &Endpoint) -> Connection {
    server.accept().await.unwrap().await.unwrap()
}

/// Fails a test that hangs. The timeout is polled first, so its wake-up cannot hide a lost one.
async fn or_hang(test: impl Future<Output = ()>) {
    tokio::select! {
        biased;
        () = tokio::time::sleep(Duration::from_secs(60)) => panic!("the test hung"),
        () = test => {}
    }
}

/// The first packet is lost, so the handshake depends on quinn's retransmission timer.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_connection_recovers_from_a_lost_packet_and_carries_data() {
    for timer in timers() {
        or_hang(async {
            let (server_config, mut client_config) = configs();
            let mut transport = TransportConfig::default();
            transport.initial_rtt(Duration::from_millis(10));
            client_config.transport_config(Arc::new(transport));

            let socket = loopback_socket();
            socket.set_nonblocking(true).unwrap();
            let socket = tokio::net::UdpSocket::from_std(socket).unwrap();
            let client = endpoint(&timer, None, loopback_socket());
            let connecting =
                client.connect_with(client_config, socket.local_addr().unwrap(), "localhost");
            socket.recv(&mut [0; 2048]).await.unwrap();
            let server = endpoint(&timer, Some(server_config), socket.into_std().unwrap());
            let (outgoing, incoming) = tokio::join!(connecting.unwrap(), accept(&server));
            let outgoing = outgoing.unwrap();

            let message: Vec<u8> = (0..200_000).map(|n| (n % 251) as u8).collect();
            let call = async {
                let (mut send, mut receive) = outgoing.open_bi().await.unwrap();
                send.write_all(&message).await.unwrap();
                send.finish().unwrap();
                receive.read_to_end(message.len()).await.unwrap()
            };
            let echo = async {
                let (mut send, mut receive) = incoming.accept_bi().await.unwrap();
                let request = receive.read_to_end(message.len()).await.unwrap();
                send.write_all(&request).await.unwrap();
                send.finish().unwrap();
            };
            assert!(tokio::join!(call, echo).0 == message);
            assert!(timer.stats().armed > 0, "quinn did not use {timer:?}");
        })
        .await;
    }
}

#[tokio::test]
async fn a_peer_that_never_answers_times_out_on_our_timer() {
    const IDLE: Duration = Duration::from_millis(200);
    for timer in timers() {
        or_hang(async {
            let (_, mut config) = configs();
            let mut transport = TransportConfig::default();
            transport.initial_rtt(Duration::from_millis(10));
            transport.max_idle_timeout(Some(IDLE.try_into().unwrap()));
            config.transport_config(Arc::new(transport));

            let (silent, start) = (loopback_socket(), Instant::now());
            let client = endpoint(&timer, None, loopback_socket());
            let connecting = client.connect_with(config, silent.local_addr().unwrap(), "localhost");
            let error = connecting.unwrap().await.unwrap_err();
            assert_eq!(error, ConnectionError::TimedOut);
            assert!(start.elapsed() >= IDLE);
            assert!(timer.stats().fired > 0, "quinn did not use {timer:?}");
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn quinn_reads_the_clock_that_its_timers_run_on() {
    let hour = Duration::from_secs(3600);
    tokio::time::advance(hour).await;
    let paused = Instant::now().into_std();
    let [default, reactor, precise] = timers().map(|timer| Runtime::now(&timer));
    assert_eq!([default, reactor], [paused; 2]);
    assert!(precise < paused - hour / 2);
}

/// The client, on a runtime of its own, goes on sending while the server's only thread is blocked.
#[test]
fn a_connection_survives_a_stall_while_a_packet_waits() {
    const IDLE: Duration = Duration::from_millis(500);
    let runtimes = timers().map(|timer| Arc::new(timer) as Arc<dyn Runtime>);
    for runtime in [Arc::new(quinn::TokioRuntime) as _]
        .into_iter()
        .chain(runtimes)
    {
        let (mut server_config, client_config) = configs();
        let mut transport = TransportConfig::default();
        transport.max_idle_timeout(Some(IDLE.try_into().unwrap()));
        server_config.transport_config(Arc::new(transport));
        let (name, clients) = (
            format!("{runtime:?}"),
            tokio::runtime::Runtime::new().unwrap(),
        );

        let survives = async || {
            let (config, socket) = (Some(server_config.clone()), loopback_socket());
            let server =
                Endpoint::new(Default::default(), config, socket, runtime.clone()).unwrap();
            let (address, config) = (server.local_addr().unwrap(), client_config.clone());
            let pings = clients.spawn(async move {
                let client = endpoint(&Timer::default(), None, loopback_socket());
                let connection = client.connect_with(config, address, "localhost").unwrap();
                let connection = connection.await.unwrap();
                while connection.send_datagram(vec![7].into()).is_ok() {
                    tokio::time::sleep(IDLE / 4).await;
                }
            });
            let connection = server.accept().await?.await.ok()?;
            // Half-way to the fourth, the handshake and the acknowledgements are over.
            for _ in 0..3 {
                connection.read_datagram().await.ok()?;
            }
            tokio::time::sleep(IDLE / 8).await;
            std::thread::sleep(2 * IDLE);
            let result = connection.read_datagram().await;
            pings.abort();
            Some(result.is_ok() && connection.close_reason().is_none())
        };
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let server = builder.enable_all().build().unwrap();
        // quinn closes the connection on any timer if its task is already queued when the stall begins.
        let survived = (0..5).any(|_| server.block_on(survives()) == Some(true));
        assert!(survived, "{name}");
    }
}
