use std::collections::HashMap;
use std::hash::{BuildHasher, DefaultHasher, Hash, Hasher};

use futures::StreamExt;
use pairing_timer::delay_map::Entry;
use pairing_timer::{DelayMap, Duration, Instant};

use crate::support::*;

on_every_driver! {
    async fn entries_expire_in_order_with_their_latest_values(timer) {
        let (mut map, start) = (timer.delay_map(), Instant::now());
        for (key, delay) in [("replaced", 1), ("refreshed", 2), ("removed", 3), ("plain", 4)] {
            assert_eq!(map.insert_at(key.to_owned(), 0, start + ms(delay)), None);
        }
        assert_eq!(map.insert_at("replaced".into(), 1, start + ms(6)), Some(0));
        assert!(map.reset_at("refreshed", start + ms(5)));
        assert_eq!(map.remove("removed"), Some(0));

        let left: Vec<_> = map.by_ref().collect().await;
        assert_eq!(left, [("plain".into(), 0), ("refreshed".into(), 0), ("replaced".into(), 1)]);
        assert!(start.elapsed() >= ms(6) && !map.contains_key("plain"));
    }

    async fn the_consumer_is_woken_by_changes(timer) {
        let (task, mut map) = (Task::new(), timer.delay_map());
        assert!(task.poll(&mut Box::pin(map.next_expired())).is_pending());
        map.insert(1, (), Duration::MAX);
        task.woken().await;
        assert!(task.poll(&mut map.next()).is_pending());
        assert!(map.reset(&1, ms(1)));
        task.woken().await;
        assert_eq!(map.next_expired().await, (1, ()));

        map.insert(2, (), HOUR);
        assert!(task.poll(&mut map.next()).is_pending());
        map.retain(|_, ()| false);
        task.woken().await;
    }

    async fn the_consumer_is_woken_by_changes_through_an_entry(timer) {
        let (task, mut map) = (Task::new(), timer.delay_map());
        assert!(task.poll(&mut Box::pin(map.next_expired())).is_pending());
        map.entry(1).or_insert((), Duration::MAX);
        task.woken().await;
        assert!(task.poll(&mut map.next()).is_pending());
        let Entry::Occupied(mut entry) = map.entry(1) else { unreachable!() };
        entry.reset(ms(1));
        task.woken().await;
        assert_eq!(map.next_expired().await, (1, ()));
    }
}

/// A key that is not `Clone`, and whose hash collides with three others.
#[derive(Debug, PartialEq, Eq)]
struct Colliding(u16);

impl Hash for Colliding {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.0 / 4).hash(state);
    }
}

#[test]
fn matches_a_hash_map() {
    let (mut rng, now) = (fastrand::Rng::with_seed(3), Instant::now());
    for keys in [7, 100, 1000] {
        let (mut map, mut model) = (
            DelayMap::<Colliding, u64>::default(),
            HashMap::<u16, (Instant, u64)>::new(),
        );
        for step in 0..20_000 {
            let (key, when) = (
                rng.u16(..keys),
                now + Duration::from_micros(rng.u64(..50) * 20_000 + step),
            );
            match rng.u16(..1000) {
                0 => {
                    map.clear();
                    model.clear();
                }
                1..4 => map.shrink_to_fit(),
                4 => {
                    map.retain(|key, _| key.0 % 3 > 0);
                    model.retain(|key, _| key % 3 > 0);
                }
                5..100 => match (map.entry(Colliding(key)), model.remove(&key)) {
                    (Entry::Vacant(entry), None) => {
                        *entry.insert_at(0, when) = step;
                        model.insert(key, (when, step));
                    }
                    (Entry::Occupied(entry), Some((_, old))) if rng.bool() => {
                        assert_eq!(entry.remove_entry(), (Colliding(key), old));
                    }
                    (Entry::Occupied(mut entry), Some(old)) => {
                        assert_eq!((entry.deadline(), entry.insert(step)), old);
                        entry.reset_at(when);
                        model.insert(key, (when, step));
                    }
                    mismatch => panic!("{mismatch:?}"),
                },
                100..450 => assert_eq!(
                    map.insert_at(Colliding(key), step, when),
                    model.insert(key, (when, step)).map(|old| old.1)
                ),
                450..700 => assert_eq!(
                    map.remove(&Colliding(key)),
                    model.remove(&key).map(|old| old.1)
                ),
                700..950 => assert_eq!(
                    map.reset_at(&Colliding(key), when),
                    model.get_mut(&key).map(|entry| entry.0 = when).is_some()
                ),
                _ => {
                    let first = model
                        .iter()
                        .map(|(&key, &(when, value))| (when, key, value))
                        .min();
                    assert_eq!(map.next_deadline(), first.map(|first| first.0));
                    let peeked = map.peek().map(|(key, &value)| (key.0, value));
                    assert_eq!(peeked, first.map(|(_, key, value)| (key, value)));
                    assert_eq!(
                        map.pop(),
                        first.map(|(_, key, value)| (Colliding(key), value))
                    );
                    first.and_then(|first| model.remove(&first.1));
                }
            }
            let key = rng.u16(..keys);
            assert_eq!(
                map.deadline(&Colliding(key))
                    .zip(map.get(&Colliding(key)).copied()),
                model.get(&key).copied()
            );
            assert_eq!(map.len(), model.len());
        }
        assert!(map.iter().all(|(key, value)| model[&key.0].1 == *value));
        assert_eq!([map.keys().count(), map.values().count()], [model.len(); 2]);

        map.values_mut().for_each(|value| *value += 1);
        for (key, value) in &mut map {
            *value += u64::from(key.0);
        }
        assert_eq!([map.iter().len(), map.iter_mut().len()], [model.len(); 2]);
        for (Colliding(key), value) in map {
            assert_eq!(value, model.remove(&key).unwrap().1 + 1 + u64::from(key));
        }
        assert!(model.is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn or_insert_leaves_an_entry_and_its_deadline_alone() {
    let (mut map, start) = (DelayMap::new(), Instant::now());
    *map.entry('a').or_insert(1, ms(10)) += 1;
    tokio::time::advance(ms(20)).await;
    assert_eq!(*map.entry('a').or_insert(9, HOUR), 2);
    assert_eq!(*map.entry('a').or_insert_with(|| unreachable!(), HOUR), 2);
    assert_eq!(map.deadline(&'a'), Some(start + ms(10)));

    panic_message(|| *map.entry('b').or_insert_with(|| panic!("on purpose"), HOUR));
    assert_eq!((map.len(), map.contains_key(&'b')), (1, false));
}

#[test]
fn an_entry_hashes_its_key_once() {
    thread_local!(static HASHES: std::cell::Cell<u32> = const { std::cell::Cell::new(0) });
    #[derive(PartialEq, Eq)]
    struct Counted(u32);
    impl Hash for Counted {
        fn hash<H: Hasher>(&self, state: &mut H) {
            HASHES.set(HASHES.get() + 1);
            self.0.hash(state);
        }
    }

    let mut map = DelayMap::new();
    for key in (0..100).chain(0..100) {
        match map.entry(Counted(key)) {
            Entry::Vacant(entry) => _ = entry.insert((), HOUR),
            Entry::Occupied(mut entry) => {
                entry.reset(2 * HOUR);
                entry.remove();
            }
        }
    }
    assert_eq!((HASHES.get(), map.len()), (200, 0));
}

#[tokio::test(start_paused = true)]
async fn draining_takes_what_is_due_in_order_and_leaves_the_rest() {
    let mut map = DelayMap::new();
    for (key, delay) in [('c', 3), ('a', 1), ('d', 3), ('e', 4), ('b', 2)] {
        map.insert(key, delay, ms(delay));
    }
    assert_eq!(map.drain_expired().count(), 0);
    tokio::time::advance(ms(3)).await;
    assert_eq!(map.drain_expired().next(), Some(('a', 1)));
    assert_eq!((map.get(&'a'), map.get(&'b')), (None, Some(&2)));
    assert!(map.drain_expired().eq([('b', 2), ('c', 3), ('d', 3)]));
    assert_eq!(map.next_expired().await, ('e', 4));
}

#[tokio::test(start_paused = true)]
async fn a_chosen_hasher_hashes_every_key() {
    /// Is neither `Clone`, `Default` nor `Debug`, since the map must not need those.
    struct Counting<'a>(&'a std::cell::Cell<u32>);
    impl BuildHasher for Counting<'_> {
        type Hasher = DefaultHasher;
        fn build_hasher(&self) -> DefaultHasher {
            self.0.set(self.0.get() + 1);
            DefaultHasher::new()
        }
    }

    let hashes = std::cell::Cell::new(0);
    let mut map = DelayMap::with_hasher(Counting(&hashes));
    (0..100).for_each(|key| _ = map.insert(key, key, ms(100 - key)));
    *map.entry(99).or_insert(0, HOUR) += 1;
    assert_eq!(map.remove(&98), Some(98));
    map.shrink_to_fit();
    assert_eq!((map.get(&7), hashes.get()), (Some(&7), 103));

    assert_eq!(map.next().await, Some((99, 100)));
    map.retain(|&key, _| key == 7);
    assert_eq!(format!("{map:?}"), "{7: 7}");
}

#[test]
fn no_program_has_to_name_the_default_hasher() {
    use pairing_timer::delay_map::{IntoIter, Iter, OccupiedEntry, VacantEntry};

    fn occupied(entry: OccupiedEntry<'_, u8, u8>) -> u8 {
        *entry.get()
    }
    fn vacant(entry: VacantEntry<'_, u8, u8>) -> u8 {
        *entry.insert(2, HOUR)
    }

    let (mut new, mut default) = (DelayMap::new(), DelayMap::default());
    let mut sized = DelayMap::with_capacity(1);
    new.insert(1, 2, HOUR);
    default.insert(1, 2, HOUR);
    sized.insert(1, 2, HOUR);
    assert!(new.iter().eq(&default) && new.iter().eq(&sized));

    let mut named: DelayMap<u8, u8> = Default::default();
    for _ in 0..2 {
        let entry: Entry<'_, u8, u8> = named.entry(1);
        let value = match entry {
            Entry::Occupied(entry) => occupied(entry),
            Entry::Vacant(entry) => vacant(entry),
        };
        assert_eq!(value, 2);
    }
    let borrowed: Iter<'_, u8, u8> = named.iter();
    assert!(borrowed.clone().eq(borrowed));
    let owned: IntoIter<u8, u8> = named.into_iter();
    assert!(owned.eq([(1, 2)]));
}
