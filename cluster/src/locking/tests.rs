//! The table against a model that spells every lock out as the keys that it stands for.

use std::collections::BTreeMap;
use std::sync::Arc;

use plait_core::{ErrorKind, Timestamp};
use plait_storage::{Key, ObjectId, Range, Space, Span};
use proptest::prelude::*;

use super::table::MAX_TABLE_BYTES;
use super::{Claims, LockMode, Owner, Table, Target, Ticket};

const KEYS: u8 = 6;

fn space(object: u8) -> Space {
    ObjectId::of(&[object]).space(0, 0, 2)
}

fn key(object: u8, number: u8) -> Key {
    space(object).key(&[number], &[number])
}

fn ticket(owner: u64, number: u64) -> Ticket {
    let id = format!("1-{owner:x}").parse().unwrap();
    Ticket { owner: Owner { age: Timestamp(owner), id, is_single: false }, number }
}

#[derive(Clone, Debug)]
enum Lock {
    Key(Key),
    Range(Range),
    Whole(ObjectId),
}

impl Lock {
    fn target(&self) -> Target<'_> {
        match self {
            Self::Key(key) => Target::Key(key),
            Self::Range(range) => Target::Range(range),
            Self::Whole(object) => Target::Whole(*object),
        }
    }

    fn has(&self, key: &Key) -> bool {
        match self {
            Self::Key(own) => own == key,
            Self::Range(range) => range.contains(key),
            Self::Whole(object) => key.object() == *object,
        }
    }
}

/// A range holds at least one of the keys, and two that overlap share one.
fn locks() -> impl Strategy<Value = Vec<(Lock, LockMode)>> {
    let lock = (0..2u8, 0..KEYS, 1..4u8, 0..8u8).prop_map(|(object, first, length, kind)| {
        let bounded = |range: Range, length| range.start(&[first]).end(&[first + length]);
        match kind {
            0 => Lock::Whole(ObjectId::of(&[object])),
            1 | 2 => Lock::Range(bounded(space(object).all(), length)),
            3 => Lock::Range(bounded(space(object).partition(&[first]), 1)),
            _ => Lock::Key(key(object, first)),
        }
    });
    let mode = prop_oneof![Just(LockMode::Shared), Just(LockMode::Exclusive)];
    prop::collection::vec((lock, mode), 1..4)
}

fn claims(locks: &[(Lock, LockMode)]) -> Arc<Claims> {
    let mut claims = Claims::default();
    locks.iter().for_each(|(lock, mode)| claims.insert(lock.target(), *mode));
    Arc::new(claims)
}

/// The mode in which each key is locked.
type Spelt = BTreeMap<Key, LockMode>;

fn all_keys() -> impl Iterator<Item = Key> {
    (0..2).flat_map(|object| (0..KEYS).map(move |number| key(object, number)))
}

fn spell(locks: &[(Lock, LockMode)]) -> Spelt {
    let mode = |key: &Key| locks.iter().filter(|(lock, _)| lock.has(key)).map(|lock| lock.1).max();
    all_keys().filter_map(|key| Some((key.clone(), mode(&key)?))).collect()
}

fn clash(left: &Spelt, right: &Spelt) -> bool {
    left.iter().any(|(key, mode)| right.get(key).is_some_and(|other| mode.excludes(*other)))
}

fn granted(table: &Table) -> Vec<Ticket> {
    table.iter().filter(|(_, request)| request.blockers.is_empty()).map(|entry| entry.0).collect()
}

/// `before` are the tickets that were granted before the last step.
fn check(table: &Table, model: &BTreeMap<Ticket, Spelt>, before: &[Ticket]) {
    let holders = granted(table);
    let rivals = |left: Ticket, right: Ticket| {
        left.owner != right.owner && clash(&model[&left], &model[&right])
    };
    for (ticket, request) in table.iter() {
        let is_granted = holders.contains(&ticket);
        assert_eq!(request.settled.is_cancelled(), is_granted);
        let is_excluded = holders.iter().any(|&holder| rivals(ticket, holder));
        let is_behind = table.iter().any(|(older, waiter)| {
            let waits_for_it = waiter.blockers.iter().any(|blocker| blocker.owner == ticket.owner);
            older < ticket && !holders.contains(&older) && rivals(ticket, older) && !waits_for_it
        });
        if is_granted {
            assert!(!is_excluded, "{ticket:?} shares what it must not");
            assert!(before.contains(&ticket) || !is_behind, "{ticket:?} passed an older waiter");
        } else {
            assert!(!before.contains(&ticket), "{ticket:?} lost its locks");
            assert!(is_excluded || is_behind, "{ticket:?} waits for nothing");
        }
        for blocker in &request.blockers {
            assert!(holders.contains(blocker) && blocker.owner != ticket.owner);
        }
    }
    for key in all_keys() {
        let is_foreign =
            |holder: &Ticket| holder.owner.age != Timestamp(1) && model[holder].contains_key(&key);
        assert_eq!(
            table.lets_write(&key, |owner| owner.age == Timestamp(1)),
            !holders.iter().any(is_foreign)
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(96))]

    #[test]
    fn the_table_grants_all_that_it_may_and_the_oldest_first(
        steps in prop::collection::vec((1..6u64, prop::option::weighted(0.75, locks())), 1..24),
    ) {
        let (mut table, mut model) = (Table::default(), BTreeMap::new());
        for (number, (owner, locks)) in (0..).zip(steps) {
            let (ticket, before) = (ticket(owner, number), granted(&table));
            match locks {
                Some(locks) => {
                    table.request(ticket, &claims(&locks)).unwrap();
                    model.insert(ticket, spell(&locks));
                }
                None => {
                    let own = model.extract_if(.., |held, _| held.owner == ticket.owner);
                    table.release(&own.map(|(held, _)| held).collect::<Vec<_>>());
                }
            }
            check(&table, &model, &before);
        }
        table.release(&model.into_keys().collect::<Vec<_>>());
        prop_assert!(table.is_empty());
    }

    #[test]
    fn what_is_covered_is_held(held in locks(), wanted in locks()) {
        let (claims, spelt) = (claims(&held), spell(&held));
        for (lock, mode) in wanted.into_iter().filter(|(lock, mode)| claims.covers(lock.target(), *mode)) {
            prop_assert!(all_keys().filter(|key| lock.has(key)).all(|key| spelt.get(&key) >= Some(&mode)));
        }
        prop_assert!(held.iter().all(|(lock, mode)| claims.covers(lock.target(), *mode)));
        prop_assert!(claims.missing_in(Span::RING, |target, mode| claims.covers(target, mode)).is_empty());
    }
}

fn long_key(number: u32) -> Key {
    space(0).key(&[], &[&number.to_be_bytes()[..], &[0; 4000]].concat())
}

#[test]
fn many_locks_become_one_on_the_whole_object() {
    let (mut held, mut wanted) = (Claims::default(), Claims::default());
    (0..900).for_each(|number| held.insert(Target::Key(&long_key(number)), LockMode::Shared));
    wanted.want(Target::Key(&key(0, 0)), LockMode::Exclusive, &held);
    for number in 0..1100 {
        wanted.want(Target::Key(&long_key(number)), LockMode::Shared, &held);
    }
    let whole = Target::Whole(ObjectId::of(&[0]));
    assert!(wanted.covers(whole, LockMode::Shared) && !wanted.covers(whole, LockMode::Exclusive));
    assert!(wanted.covers(Target::Key(&key(0, 0)), LockMode::Exclusive));
    assert_eq!(wanted.count(), 2);
}

#[test]
fn a_full_table_refuses_until_there_is_room() {
    let wide = space(0).all().start(&vec![0; MAX_TABLE_BYTES / 64]);
    let (mut table, claims) =
        (Table::default(), claims(&[(Lock::Range(wide), LockMode::Exclusive)]));
    (1..64).for_each(|owner| table.request(ticket(owner, 0), &claims).unwrap());
    assert_eq!(table.request(ticket(64, 0), &claims).unwrap_err().kind, ErrorKind::Unavailable);
    table.release(&[ticket(7, 0)]);
    table.request(ticket(64, 0), &claims).unwrap();
}
