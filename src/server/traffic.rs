//! What a connection's bytes show that hyper does not report.

use std::io::IoSlice;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const FRAME_HEADER_LEN: usize = 9;
const GOAWAY: u8 = 7;

#[derive(Clone, Copy, Default)]
pub(super) struct Traffic {
    /// Whether bytes have been read since this was last cleared. The line ends that a client may send
    /// between requests do not count.
    pub(super) has_read: bool,
    /// Whether the last write, flush or shutdown returned `Pending`.
    pub(super) is_write_pending: bool,
    protocol: Protocol,
}

#[derive(Clone, Copy)]
enum Protocol {
    /// The client has sent this many bytes, which are the start of HTTP/2's preface.
    Unknown(usize),
    Http1,
    Http2(SentFrames),
}

impl Default for Protocol {
    fn default() -> Self {
        Self::Unknown(0)
    }
}

impl Traffic {
    pub(super) fn is_http2(&self) -> bool {
        matches!(self.protocol, Protocol::Http2(_))
    }

    /// Whether an HTTP/2 client has answered the ping of a graceful shutdown. h2 sends one GOAWAY with
    /// that ping, and a second for the answer.
    pub(super) fn is_goaway_acknowledged(&self) -> bool {
        matches!(self.protocol, Protocol::Http2(frames) if frames.goaways >= 2)
    }

    pub(super) fn record_read(&mut self, bytes: &[u8]) {
        let start = bytes.iter().position(|byte| !b"\r\n".contains(byte));
        self.has_read |= start.is_some();
        if let Protocol::Unknown(matched) = self.protocol {
            // hyper skips line ends before the preface too.
            let skipped = if matched == 0 {
                start.unwrap_or(bytes.len())
            } else {
                0
            };
            let (bytes, expected) = (&bytes[skipped..], &HTTP2_PREFACE[matched..]);
            self.protocol = if bytes.starts_with(expected) {
                Protocol::Http2(SentFrames::default())
            } else if expected.starts_with(bytes) {
                Protocol::Unknown(matched + bytes.len())
            } else {
                Protocol::Http1
            };
        }
    }

    /// Records that the first `written` bytes of `buffers` have been written.
    pub(super) fn record_write(&mut self, buffers: &[IoSlice<'_>], mut written: usize) {
        if let Protocol::Http2(frames) = &mut self.protocol {
            for buffer in buffers {
                let bytes = &buffer[..written.min(buffer.len())];
                frames.record(bytes);
                written -= bytes.len();
            }
        }
    }
}

/// Follows the boundaries of the HTTP/2 frames that the server writes, to count its GOAWAYs.
#[derive(Clone, Copy, Default)]
struct SentFrames {
    header: [u8; FRAME_HEADER_LEN],
    /// How much of `header` is filled.
    header_len: usize,
    /// How much of the current frame's payload is still to come.
    payload_left: usize,
    goaways: u8,
}

impl SentFrames {
    fn record(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (payload, rest) = bytes.split_at(self.payload_left.min(bytes.len()));
            self.payload_left -= payload.len();
            let (header, rest) =
                rest.split_at((FRAME_HEADER_LEN - self.header_len).min(rest.len()));
            self.header[self.header_len..][..header.len()].copy_from_slice(header);
            self.header_len += header.len();
            if self.header_len == FRAME_HEADER_LEN {
                let [high, middle, low, kind, ..] = self.header;
                self.payload_left = u32::from_be_bytes([0, high, middle, low]) as usize;
                self.header_len = 0;
                self.goaways = self.goaways.saturating_add(u8::from(kind == GOAWAY));
            }
            bytes = rest;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_preface_and_the_goaways_are_found_however_the_bytes_are_split() {
        let goaway = [&[0, 0, 8, GOAWAY][..], &[0; 13]].concat();
        // Its payload looks like two GOAWAYs.
        let data = [&[0, 0, 34, 0, 0, 0, 0, 0, 1][..], &goaway, &goaway].concat();
        let empty = [0; FRAME_HEADER_LEN];
        for size in 1..80 {
            let mut traffic = Traffic::default();
            for chunk in [b"\r\n", HTTP2_PREFACE, &empty].concat().chunks(size) {
                traffic.record_read(chunk);
            }
            assert!(traffic.is_http2());
            for is_acknowledged in [false, true] {
                let sent = [&data[..], &empty, &goaway].concat();
                for start in (0..sent.len()).step_by(size) {
                    let (first, rest) = sent[start..].split_at(1);
                    let written = size.min(sent.len() - start);
                    traffic.record_write(&[IoSlice::new(first), IoSlice::new(rest)], written);
                }
                assert_eq!(traffic.is_goaway_acknowledged(), is_acknowledged);
            }
        }
    }
}
