use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::slab::{Index, Nodes};
use super::tree::Link::{Child, Next};
use super::tree::{self, Store};
use super::{Arena, Handle, Heap};

type Keys = Arena<i64, ()>;

/// A tree as text: each key, then its children in brackets, first to last.
fn draw(arena: &mut Keys, heap: &Heap) -> String {
    fn siblings<V>(nodes: &Nodes<'_, Option<i64>, V>, first: Option<Index>) -> String {
        let trees = std::iter::successors(first, |&node| nodes.get(node, Next)).map(|node| {
            let key = nodes.key(node).unwrap();
            match nodes.get(node, Child) {
                None => key.to_string(),
                child => format!("{key}({})", siblings(nodes, child)),
            }
        });
        trees.collect::<Vec<_>>().join(" ")
    }
    siblings(&arena.nodes(), heap.tree.map(|(root, _)| root))
}

fn build(mut heap: Heap, keys: &[i64]) -> (Keys, Heap, Vec<Handle>) {
    let mut arena = Arena::new();
    let handles = keys
        .iter()
        .map(|&key| heap.insert(&mut arena, key, ()))
        .collect();
    (arena, heap, handles)
}

fn after_delete_min(heap: Heap, keys: &[i64]) -> String {
    let (mut arena, mut heap, _) = build(heap, keys);
    heap.delete_min(&mut arena);
    draw(&mut arena, &heap)
}

/// Gives the root 0 the children 4 7 2 6 5 3 8, first to last.
const WORKED: [i64; 8] = [0, 8, 3, 5, 6, 2, 7, 4];

#[test]
fn a_link_makes_the_loser_the_first_child() {
    let (mut arena, heap, _) = build(Heap::new(), &WORKED);
    assert_eq!(draw(&mut arena, &heap), "0(4 7 2 6 5 3 8)");
}

#[test]
fn delete_min_makes_one_pass() {
    // The survivors are 4(7) 2(6) 3(5) 8. The smallest puts the others ahead of its own child.
    assert_eq!(after_delete_min(Heap::new(), &WORKED), "2(4(7) 3(5) 8 6)");
    // The smallest survivor is the first, the last, and the odd one out.
    assert_eq!(
        after_delete_min(Heap::new(), &[0, 6, 5, 4, 3, 2, 1]),
        "1(3(4) 5(6) 2)"
    );
    assert_eq!(
        after_delete_min(Heap::new(), &[0, 1, 2, 3, 4, 5, 6]),
        "1(5(6) 3(4) 2)"
    );
    assert_eq!(
        after_delete_min(Heap::new(), &[0, 1, 2, 3, 4, 5]),
        "1(4(5) 2(3))"
    );
}

#[test]
fn decrease_key_moves_the_whole_subtree() {
    let (mut arena, mut heap, handles) = build(Heap::new(), &WORKED);
    heap.delete_min(&mut arena);
    heap.decrease_key(&mut arena, handles[2], 1).unwrap();
    assert_eq!(draw(&mut arena, &heap), "1(2(4(7) 8 6) 5)");
}

#[cfg(feature = "variants")]
#[test]
fn each_variant_leaves_its_own_tree() {
    use super::Variant::{Lazy, Multipass, Standard};
    let tree = |variant| after_delete_min(Heap::with_variant(variant), &WORKED);
    assert_eq!(tree(Standard), "2(4(7) 3(8 5) 6)");
    assert_eq!(tree(Multipass), "2(3(8 5) 4(7) 6)");
    assert_eq!(tree(Lazy), "2(7) 3(8) 5(6) 4");
}

fn kinds() -> Vec<Box<dyn Fn() -> Heap>> {
    #[cfg(not(feature = "variants"))]
    return vec![Box::new(Heap::new)];
    #[cfg(feature = "variants")]
    {
        use super::Variant::*;
        let kind = |variant| Box::new(move || Heap::with_variant(variant)) as _;
        [Pure, Standard, Multipass, Lazy].map(kind).into()
    }
}

/// Checks every tree of the heap (a lazy one has several), and returns its keys in order.
fn check(arena: &mut Keys, heap: &Heap) -> Vec<i64> {
    let store = arena.nodes();
    let first = heap.tree.map(|(root, _)| root);
    let roots = std::iter::successors(first, |&root| store.get(root, Next));
    let nodes = roots.flat_map(|root| tree::check(&store, root));
    let mut keys: Vec<_> = nodes.map(|node| store.key(node).unwrap()).collect();
    keys.sort_unstable();
    keys
}

/// Runs `(operation, heap, item, key)` steps on two heaps of one arena, and checks each against
/// a sorted set.
fn follow_the_model(new_heap: &dyn Fn() -> Heap, steps: &[(u8, bool, usize, i8)]) {
    let mut arena = Arena::new();
    let mut heaps = [new_heap(), new_heap()];
    let mut models = [BTreeSet::new(), BTreeSet::new()];
    let mut handles = Vec::new();
    for &(operation, side, pick, key) in steps {
        let (side, key) = (usize::from(side), i64::from(key));
        let (heap, model) = (&mut heaps[side], &mut models[side]);
        let picked: Option<(i64, usize)> = model.iter().nth(pick % model.len().max(1)).copied();
        match (operation, picked) {
            (0..3, Some((old, id))) => {
                let lower = old - key.abs() / 4;
                heap.decrease_key(&mut arena, handles[id], lower).unwrap();
                model.remove(&(old, id));
                model.insert((lower, id));
            }
            (3..5, Some((old, id))) => {
                assert_eq!(heap.delete(&mut arena, handles[id]), Ok((old, ())));
                model.remove(&(old, id));
            }
            (5..8, Some(_)) => {
                let (min, ()) = heap.delete_min(&mut arena).unwrap();
                assert_eq!(min, model.first().unwrap().0);
                model.retain(|&(_, id)| arena.get(handles[id]).is_some());
            }
            (8, _) => {
                let other = std::mem::replace(&mut heaps[1 - side], new_heap());
                heaps[side].meld(&mut arena, other);
                let other = std::mem::take(&mut models[1 - side]);
                models[side].extend(other);
            }
            _ => {
                model.insert((key, handles.len()));
                handles.push(heap.insert(&mut arena, key, ()));
            }
        }
        for (heap, model) in heaps.iter().zip(&models) {
            let keys: Vec<_> = model.iter().map(|&(key, _)| key).collect();
            assert_eq!(heap.find_min(&arena).map(|(key, ())| key), keys.first());
            assert_eq!((heap.len(), check(&mut arena, heap)), (keys.len(), keys));
        }
    }
    for heap in &mut heaps {
        while heap.delete_min(&mut arena).is_some() {}
    }
    assert_eq!((arena.len(), arena.owners.len()), (0, 0));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 96,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_kind_matches_a_sorted_model(
        steps in prop::collection::vec((0..18_u8, any::<bool>(), 0..1000_usize, any::<i8>()), 0..300),
    ) {
        for kind in kinds() {
            follow_the_model(&kind, &steps);
        }
    }

    #[test]
    fn delete_leaves_the_tree_of_decrease_key_then_delete_min(
        keys in Just((0..60).collect::<Vec<i64>>()).prop_shuffle(),
        victims in Just((0..60).collect::<Vec<usize>>()).prop_shuffle(),
    ) {
        let (mut arena, mut fused, handles) = build(Heap::new(), &keys);
        let (mut twin, mut literal, twin_handles) = build(Heap::new(), &keys);
        for victim in victims {
            fused.delete(&mut arena, handles[victim]).unwrap();
            literal.decrease_key(&mut twin, twin_handles[victim], i64::MIN).unwrap();
            literal.delete_min(&mut twin);
            prop_assert_eq!(draw(&mut arena, &fused), draw(&mut twin, &literal));
        }
    }
}
