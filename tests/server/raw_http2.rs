//! HTTP/2 frames, for a client that does what hyper's would not. It never answers a ping.

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// The preface and empty settings.
pub fn hello() -> Vec<u8> {
    [PREFACE, &frame(4, 0, 0, &[])].concat()
}

/// The head of a request, with HPACK's index of its method.
fn head(stream: u32, flags: u8, method: u8, path: &str) -> Vec<u8> {
    let fields = [
        &[0x80 | method, 0x86, 0x04, path.len() as u8],
        path.as_bytes(),
    ]
    .concat();
    frame(1, flags, stream, &fields)
}

const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;

pub fn get(stream: u32, path: &str) -> Vec<u8> {
    head(stream, END_STREAM | END_HEADERS, 2, path)
}

pub fn post(stream: u32, path: &str) -> Vec<u8> {
    head(stream, END_HEADERS, 3, path)
}

/// A head whose continuation is still to come.
pub fn unfinished_head(stream: u32) -> Vec<u8> {
    head(stream, 0, 2, "/")
}

pub fn last_data(stream: u32, data: &[u8]) -> Vec<u8> {
    frame(0, END_STREAM, stream, data)
}

/// Opens the windows of `stream` and of the connection.
pub fn open_windows(stream: u32, bytes: u32) -> Vec<u8> {
    [0, stream]
        .map(|it| frame(8, 0, it, &bytes.to_be_bytes()))
        .concat()
}

/// A request for a plain tunnel.
pub fn connect(stream: u32) -> Vec<u8> {
    frame(1, END_HEADERS, stream, b"\x02\x07CONNECT\x01\x06test:1")
}
