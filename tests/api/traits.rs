//! The traits and sizes of the public types, compared with those of the types that they replace.

use std::collections::{BinaryHeap, hash_map};
use std::error::Error;
use std::fmt::{Debug, Display};
use std::future::Ready;
use std::hash::Hash;
use std::iter::FusedIterator;
use std::marker::PhantomPinned;
use std::panic::{RefUnwindSafe, UnwindSafe};

use futures::future::FusedFuture;
use futures::stream::{FusedStream, Stream};
use pairing_timer::deadline::{Detached, Inherit, Scope};
use pairing_timer::delay_map::{Entry, IntoIter, Iter, IterMut, OccupiedEntry, VacantEntry};
use pairing_timer::delay_queue::{self, Expired, Key};
use pairing_timer::error::Elapsed;
use pairing_timer::{
    DelayMap, DelayQueue, Duration, Interval, Sleep, Timeout, Timer, TimerBuilder, WallSleep, heap,
};

const _: () = {
    const fn shared<T: Send + Sync + Debug + 'static>() {}
    const fn movable<T: Unpin>() {}
    const fn key<T: Copy + Eq + Hash>() {}
    const fn error<T: Error + Eq + Into<std::io::Error>>() {}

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

/// Returns the names of the common traits that a type has.
macro_rules! traits_of {
    ($type:ty) => {
        traits_of!($type: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe, Clone, Copy, Debug, Display,
            Default, PartialEq, Eq, PartialOrd, Ord, Hash, Error, Future, FusedFuture, Stream,
            FusedStream, Iterator, ExactSizeIterator, DoubleEndedIterator, FusedIterator)
    };
    ($type:ty: $($bound:ident),*) => {
        [$((stringify!($bound), has!($type: $bound))),*]
            .into_iter()
            .filter_map(|(name, has)| has.then_some(name))
            .collect::<Vec<_>>()
    };
}

/// Checks that each of our types has every common trait of its counterpart.
macro_rules! compare {
    ($($ours:ty, $theirs:ty;)*) => {
        let mut missing = Vec::new();
        $(
            let (ours, mut theirs) = (traits_of!($ours), traits_of!($theirs));
            assert!(!theirs.is_empty());
            theirs.retain(|name| !ours.contains(name));
            missing.extend(theirs.iter().map(|name| format!("{}: {name}", stringify!($ours))));
        )*
        assert_eq!(missing, [""; 0]);
    };
}

#[test]
fn timers_have_the_traits_of_tokios() {
    compare! {
        Sleep, tokio::time::Sleep;
        Timeout<Ready<()>>, tokio::time::Timeout<Ready<()>>;
        Scope<Ready<()>>, tokio::time::Timeout<Ready<()>>;
        Detached<Ready<()>>, tokio::time::Timeout<Ready<()>>;
        Inherit<Ready<()>>, tokio::time::Timeout<Ready<()>>;
        WallSleep, tokio::time::Sleep;
        Interval, tokio::time::Interval;
        Elapsed, tokio::time::error::Elapsed;
        Timer, hyper_util::rt::TokioTimer;
        TimerBuilder, std::thread::Builder;
        DelayQueue<()>, tokio_util::time::DelayQueue<()>;
        Expired<()>, tokio_util::time::delay_queue::Expired<()>;
        Key, tokio_util::time::delay_queue::Key;
    }
    // tokio's are not `Unpin` either, so code that compiles on ours also compiles on tokio's.
    assert_eq!(has!(Sleep: Unpin), has!(tokio::time::Sleep: Unpin));
    assert_eq!(
        has!(Timeout<()>: Unpin),
        has!(tokio::time::Timeout<()>: Unpin)
    );
}

#[test]
fn collections_have_the_traits_of_the_standard_ones() {
    compare! {
        DelayMap<u8, u8>, tokio_util::time::DelayQueue<u8>;
        Entry<'static, u8, u8>, hash_map::Entry<'static, u8, u8>;
        OccupiedEntry<'static, u8, u8>, hash_map::OccupiedEntry<'static, u8, u8>;
        VacantEntry<'static, u8, u8>, hash_map::VacantEntry<'static, u8, u8>;
        Iter<'static, u8, u8>, hash_map::Iter<'static, u8, u8>;
        IterMut<'static, u8, u8>, hash_map::IterMut<'static, u8, u8>;
        IntoIter<u8, u8>, hash_map::IntoIter<u8, u8>;
        delay_queue::Items<'static, u8>, hash_map::Iter<'static, u8, u8>;
        delay_queue::ItemsMut<'static, u8>, hash_map::IterMut<'static, u8, u8>;
        delay_queue::IntoItems<u8>, hash_map::IntoIter<u8, u8>;
        delay_queue::Sender<u8>, tokio::sync::mpsc::UnboundedSender<u8>;
        delay_queue::WeakSender<u8>, tokio::sync::mpsc::WeakUnboundedSender<u8>;
        delay_queue::Receiver<u8>, tokio::sync::mpsc::UnboundedReceiver<u8>;
        heap::Handle, tokio_util::time::delay_queue::Key;
        heap::Error, std::num::TryFromIntError;
    }
    assert_eq!(
        traits_of!(DelayMap<u8, u8>: UnwindSafe, RefUnwindSafe),
        traits_of!(hash_map::HashMap<u8, u8>: UnwindSafe, RefUnwindSafe)
    );
}

/// A clone of a heap would share its items, and a clone of an arena would accept the same handles.
#[test]
fn a_heap_has_the_traits_of_a_binary_heap_except_clone() {
    let mut expected = traits_of!(BinaryHeap<u8>);
    expected.retain(|&name| name != "Clone");
    assert_eq!(traits_of!(heap::Heap), expected);
    assert_eq!(traits_of!(heap::Arena<u8, u8>), expected);
}

#[test]
fn shared_iterators_clone_though_their_items_do_not() {
    fn count_twice(iter: impl ExactSizeIterator + FusedIterator + Clone + Debug) -> [usize; 2] {
        [iter.clone().count(), iter.len()]
    }
    #[derive(PartialEq, Eq, Hash)]
    struct NotClone;

    let (mut map, mut queue) = (DelayMap::new(), DelayQueue::new());
    map.insert(NotClone, NotClone, Duration::ZERO);
    queue.insert(NotClone, Duration::ZERO);
    assert_eq!(
        [count_twice(map.iter()), count_twice(queue.iter())],
        [[1; 2]; 2]
    );
    assert_eq!(
        [count_twice(map.keys()), count_twice(map.values())],
        [[1; 2]; 2]
    );
}

#[cfg(feature = "tower")]
#[test]
fn the_tower_types_have_the_traits_of_towers() {
    use pairing_timer::tower as ours;
    type Response = Ready<Result<(), tower::BoxError>>;
    type Infallible = Ready<Result<(), std::convert::Infallible>>;
    compare! {
        ours::TimeoutLayer, tower::timeout::TimeoutLayer;
        ours::Timeout<()>, tower::timeout::Timeout<()>;
        ours::ResponseFuture<Response>, tower::timeout::future::ResponseFuture<Response>;
        ours::ResponseFuture<Infallible>, tower::timeout::future::ResponseFuture<Infallible>;
    }
}

#[cfg(feature = "http")]
#[test]
fn the_http_types_have_the_traits_of_tower_https() {
    use pairing_timer::http as ours;
    use tower_http::timeout as theirs;
    compare! {
        ours::TimeoutLayer, theirs::TimeoutLayer;
        ours::Timeout<()>, theirs::Timeout<()>;
        ours::RequestBodyTimeoutLayer, theirs::RequestBodyTimeoutLayer;
        ours::RequestBodyTimeout<()>, theirs::RequestBodyTimeout<()>;
        ours::TimeoutBody<()>, theirs::TimeoutBody<()>;
        ours::TimeoutError, theirs::TimeoutError;
    }
}

#[cfg(feature = "io")]
#[test]
fn an_idle_timeout_has_the_traits_of_tokios_stream_wrappers() {
    use pairing_timer::io::{IdleHandle, IdleTimeout, Suspension};
    use tokio::io::BufStream;
    use tokio::net::TcpStream;
    compare! {
        IdleTimeout<TcpStream>, BufStream<TcpStream>;
        IdleTimeout<()>, BufStream<()>;
        IdleHandle, tokio::task::AbortHandle;
        Suspension, tokio_util::sync::DropGuard;
    }
}

#[test]
fn a_sleep_is_small() {
    let most = 96 + 16 * usize::from(cfg!(feature = "diagnostics"));
    assert!(size_of::<Sleep>() <= most);
    assert_eq!(size_of::<Timer>(), size_of::<usize>());
}

#[test]
fn the_queues_and_the_maps_modules_can_be_glob_imported_together() {
    #[allow(unused_imports)]
    use pairing_timer::{delay_map::*, delay_queue::*};

    let map = DelayMap::<u8, u8>::new();
    let entries: Iter<'_, u8, u8> = map.iter();
    assert_eq!(entries.count(), 0);
}
