use std::collections::HashMap;
use std::hash::{Hash, Hasher};

use futures::StreamExt;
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

    async fn the_consumer_hears_of_changes(timer) {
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
}

/// A key that is not `Clone`, and whose hash collides with three others.
#[derive(Debug, PartialEq, Eq)]
struct Weak(u16);

impl Hash for Weak {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.0 / 4).hash(state);
    }
}

#[test]
fn matches_a_hash_map() {
    let (mut rng, now) = (fastrand::Rng::with_seed(3), Instant::now());
    for keys in [7, 100, 1000] {
        let (mut map, mut model) = (
            DelayMap::<Weak, u64>::default(),
            HashMap::<u16, (Instant, u64)>::new(),
        );
        for turn in 0..20_000 {
            let (key, when) = (
                rng.u16(..keys),
                now + Duration::from_micros(rng.u64(..50) * 20_000 + turn),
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
                5..450 => assert_eq!(
                    map.insert_at(Weak(key), turn, when),
                    model.insert(key, (when, turn)).map(|old| old.1)
                ),
                450..700 => assert_eq!(map.remove(&Weak(key)), model.remove(&key).map(|old| old.1)),
                700..950 => assert_eq!(
                    map.reset_at(&Weak(key), when),
                    model.get_mut(&key).map(|entry| entry.0 = when).is_some()
                ),
                _ => {
                    let first = model
                        .iter()
                        .map(|(&key, &(when, value))| (when, key, value))
                        .min();
                    assert_eq!(map.next_deadline(), first.map(|first| first.0));
                    assert_eq!(map.pop(), first.map(|(_, key, value)| (Weak(key), value)));
                    first.and_then(|first| model.remove(&first.1));
                }
            }
            let key = rng.u16(..keys);
            assert_eq!(
                map.deadline(&Weak(key)).zip(map.get(&Weak(key)).copied()),
                model.get(&key).copied()
            );
            assert_eq!(map.len(), model.len());
        }
        assert!(map.iter().all(|(key, value)| model[&key.0].1 == *value));
        assert_eq!([map.keys().count(), map.values().count()], [model.len(); 2]);
    }
}
