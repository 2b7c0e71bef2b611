//! Auto traits and sizes, which no signature shows.

use std::fmt::Debug;
use std::hash::Hash;
use std::marker::PhantomPinned;

use pairing_timer::deadline::Scope;
use pairing_timer::delay_map::{Entry, IntoIter, Iter, IterMut};
use pairing_timer::delay_queue::{Expired, Key};
use pairing_timer::error::Elapsed;
use pairing_timer::{DelayMap, DelayQueue, Interval, Sleep, Timeout, Timer};

const _: () = {
    const fn shared<T: Send + Sync + Debug + 'static>() {}
    const fn movable<T: Unpin>() {}
    const fn key<T: Copy + Eq + Hash>() {}
    const fn error<T: std::error::Error + Eq + Into<std::io::Error>>() {}

    shared::<(Sleep, Timeout<()>, Interval, Timer, Elapsed)>();
    shared::<(DelayQueue<()>, DelayMap<(), ()>, Key, Expired<()>)>();
    shared::<(
        Scope<()>,
        Entry<(), ()>,
        Iter<(), ()>,
        IterMut<(), ()>,
        IntoIter<(), ()>,
    )>();
    movable::<(
        Interval,
        Timer,
        DelayQueue<PhantomPinned>,
        DelayMap<(), PhantomPinned>,
    )>();
    key::<Key>();
    error::<Elapsed>();
};

/// Tells at run time whether a type has a trait: an inherent constant hides that of a trait.
macro_rules! has {
    ($type:ty: $bound:path) => {{
        struct Probe<T>(T);
        #[allow(dead_code)]
        trait Lacks {
            const HAS: bool = false;
        }
        impl<T> Lacks for Probe<T> {}
        #[allow(dead_code)]
        impl<T: $bound> Probe<T> {
            const HAS: bool = true;
        }
        Probe::<$type>::HAS
    }};
}

#[test]
fn auto_traits_are_those_of_tokios_types() {
    use std::panic::{RefUnwindSafe, UnwindSafe};
    macro_rules! compare {
        ($($ours:ty, $theirs:ty;)*) => {$(
            let ours = [has!($ours: UnwindSafe), has!($ours: RefUnwindSafe)];
            let theirs = [has!($theirs: UnwindSafe), has!($theirs: RefUnwindSafe)];
            assert!(ours[0] >= theirs[0] && ours[1] >= theirs[1], stringify!($ours));
            assert_eq!(has!($ours: Unpin), has!($theirs: Unpin), stringify!($ours));
        )*};
    }
    compare! {
        Sleep, tokio::time::Sleep;
        Timeout<()>, tokio::time::Timeout<()>;
        Interval, tokio::time::Interval;
        DelayQueue<()>, tokio_util::time::DelayQueue<()>;
        Expired<()>, tokio_util::time::delay_queue::Expired<()>;
    }
}

#[test]
fn a_sleep_is_small() {
    assert!(size_of::<Sleep>() <= 96);
    assert_eq!(size_of::<Timer>(), size_of::<usize>());
}
