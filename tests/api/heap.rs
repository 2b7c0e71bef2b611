use std::cmp::Ordering;
use std::rc::Rc;

use pairing_timer::heap::{Arena, Error, Heap};

use crate::support::*;

#[test]
fn misuse_is_refused_and_changes_nothing() {
    let (mut arena, mut heap, mut other) = (Arena::new(), Heap::new(), Heap::new());
    let stale = heap.insert(&mut arena, 0, ());
    heap.delete_min(&mut arena);
    let (own, foreign) = (
        heap.insert(&mut arena, 5, ()),
        other.insert(&mut arena, 3, ()),
    );
    let of_another_arena = Heap::new().insert(&mut Arena::new(), 1, ());

    for (handle, error) in [
        (stale, Error::StaleHandle),
        (of_another_arena, Error::StaleHandle),
        (foreign, Error::WrongHeap),
    ] {
        assert_eq!(heap.delete(&mut arena, handle), Err(error));
        assert_eq!(heap.decrease_key(&mut arena, handle, 0), Err(error));
    }
    assert_eq!(heap.decrease_key(&mut arena, own, 6), Err(Error::KeyRaised));
    assert_panics_here("another arena", || {
        heap.delete_min(&mut Arena::<i32, ()>::new())
    });

    heap.meld(&mut arena, other);
    assert_eq!(heap.delete(&mut arena, foreign), Ok((3, ())));
    assert_eq!(heap.find_min(&arena), Some((&5, &())));
}

#[test]
fn a_tree_a_million_deep_needs_no_stack() {
    let (mut arena, mut heap) = (Arena::new(), Heap::new());
    (0..1_000_000)
        .rev()
        .for_each(|key| _ = heap.insert(&mut arena, key, ()));
    assert!(
        std::iter::from_fn(|| heap.delete_min(&mut arena))
            .map(|(key, ())| key)
            .take(1000)
            .eq(0..1000)
    );
}

#[test]
fn a_comparison_that_panics_poisons_only_its_heap() {
    #[derive(PartialEq, Eq)]
    struct PanicOn13(u8);
    impl Ord for PanicOn13 {
        fn cmp(&self, other: &Self) -> Ordering {
            assert!(self.0 + other.0 != 13, "the sum is 13");
            self.0.cmp(&other.0)
        }
    }
    impl PartialOrd for PanicOn13 {
        fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
            Some(self.cmp(other))
        }
    }

    let (mut arena, mut heap, mut other, value) =
        (Arena::new(), Heap::new(), Heap::new(), Rc::new(()));
    for key in [0, 6, 7] {
        heap.insert(&mut arena, PanicOn13(key), value.clone());
    }
    other.insert(&mut arena, PanicOn13(1), value.clone());
    assert_eq!(
        panic_message(|| heap.delete_min(&mut arena)),
        "the sum is 13"
    );
    assert_panics_here("poisoned", || heap.delete_min(&mut arena));
    assert_eq!(other.delete_min(&mut arena).unwrap().0.0, 1);
    drop(arena);
    assert_eq!(Rc::strong_count(&value), 1);
}
