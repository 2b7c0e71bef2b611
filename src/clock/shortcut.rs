//! A quick way from an `Instant` to a [`Tick`].
//!
//! Subtracting two instants takes two calls into `std`, which cost about 10 ns. An instant's `Hash`
//! is inlined, and passes its seconds and nanoseconds to the hasher. `std` does not promise that, so
//! the shortcut is enabled only once it has given the same answers as subtraction. Without it, every
//! conversion subtracts.

use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::Instant;

use super::{MAX_DELAY, Tick};

/// What to add to an instant's own count of nanoseconds. Zero while the shortcut is disabled.
static OFFSET: AtomicU64 = AtomicU64::new(0);

/// The tick of `instant`, or `None` if the shortcut is disabled or the instant is out of its range.
#[inline]
pub(super) fn tick_of(instant: Instant) -> Option<Tick> {
    match OFFSET.load(Relaxed) {
        0 => None,
        offset => Some(Tick(count(instant)? + offset)),
    }
}

/// Enables the shortcut, if it works here. `origin` is the instant of [`Tick::ORIGIN`].
pub(super) fn enable(origin: Instant) {
    OFFSET.store(find_offset(origin, count).unwrap_or(0), Relaxed);
}

/// The value for [`OFFSET`], if `count` agrees with subtraction for a few spans after `origin`.
fn find_offset(origin: Instant, count: fn(Instant) -> Option<u64>) -> Option<u64> {
    let offset = Tick::ORIGIN.0.checked_sub(count(origin)?)?;
    let agrees = |span| {
        let count = origin.checked_add(span).and_then(count);
        count.is_some_and(|count| Tick(count + offset) == Tick::ORIGIN.plus(span))
    };
    let short = [1, 999_999_999, 1_000_000_000].map(Duration::from_nanos);
    (short.into_iter().all(agrees) && agrees(MAX_DELAY)).then_some(offset)
}

/// Nanoseconds on the system's clock, from zero to 272 years. With the offset, that is short of
/// [`Tick::NEVER`].
#[inline]
fn count(instant: Instant) -> Option<u64> {
    let mut fields = Fields::default();
    instant.hash(&mut fields);
    (fields.seconds < 1 << 33).then(|| fields.finish())
}

/// A hasher that only records the last `u64` and `u32` that it was given.
#[derive(Default)]
struct Fields {
    seconds: u64,
    nanos: u32,
}

impl Hasher for Fields {
    #[inline]
    fn write_u64(&mut self, seconds: u64) {
        self.seconds = seconds;
    }

    #[inline]
    fn write_u32(&mut self, nanos: u32) {
        self.nanos = nanos;
    }

    fn write(&mut self, _: &[u8]) {}

    #[inline]
    fn finish(&self) -> u64 {
        self.seconds * 1_000_000_000 + u64::from(self.nanos)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::ORIGIN;

    #[test]
    #[cfg(target_os = "linux")]
    fn it_agrees_with_subtraction_or_declines() {
        let (origin, mut rng) = (*ORIGIN, fastrand::Rng::with_seed(1));
        assert_eq!(tick_of(origin), Some(Tick::ORIGIN));
        for bits in (0..64).cycle().take(10_000) {
            let span = Duration::from_nanos(rng.u64(..) >> bits);
            for instant in [origin + span, origin - span] {
                let exact = Tick::by_subtraction(instant);
                assert!(tick_of(instant).is_none_or(|tick| tick == exact));
            }
        }
    }

    #[test]
    fn it_stays_disabled_if_the_fields_mean_something_else() {
        let others: [fn(Instant) -> Option<u64>; 4] = [
            |_| None,
            |_| Some(0),
            |instant| Some(count(instant)? / 100),
            |instant| Some(count(instant)? % (1 << 50)),
        ];
        for count in others {
            assert_eq!(find_offset(*ORIGIN, count), None);
        }
    }
}
