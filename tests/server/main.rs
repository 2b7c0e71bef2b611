//! `Server`, on both versions of HTTP. All but `tcp` run on pipes and a paused clock.

mod age;
mod app;
mod client;
mod download;
mod head;
mod idle;
mod raw_http2;
mod shutdown;
mod tcp;
mod upgrade;
mod upload;
mod waiting_data;

use std::future::pending;

use axum::body::{Body, Bytes};
use axum::http::{Request, StatusCode, Version};
use http_body_util::BodyExt;
use pairing_timer::server::Server;
use pairing_timer::{Duration, Instant, sleep, timeout};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use app::{app, paced_body};
use client::*;

const VERSIONS: [Version; 2] = [Version::HTTP_11, Version::HTTP_2];
const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;
const HOUR: Duration = secs(3600);

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Checks that `took` is `expected`, or up to 50 ms more.
#[track_caller]
fn assert_near(took: Duration, expected: Duration) {
    assert!(
        (expected..=expected + ms(50)).contains(&took),
        "{took:?} is not {expected:?}"
    );
}

/// Checks that `took` is between `least` and `most` seconds.
#[track_caller]
fn assert_between(took: Duration, least: u64, most: u64) {
    assert!(
        (secs(least)..=secs(most)).contains(&took),
        "{took:?} is not in {least}..={most} s"
    );
}
