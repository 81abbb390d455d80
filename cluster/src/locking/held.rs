//! The locks that are granted on one shard, indexed by what they are on.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use plait_storage::{Key, ObjectId, Range};

use super::claims::values_in;
use super::{Claims, LockMode, Target, Ticket};

type Holder = (Ticket, LockMode);

#[derive(Default)]
pub struct Held(BTreeMap<ObjectId, Within>);

#[derive(Default)]
struct Within {
    /// Every ticket with a lock on or in the object, so that one on the whole need not visit them.
    intentions: BTreeMap<Ticket, LockMode>,
    whole: Vec<Holder>,
    keys: BTreeMap<Key, Vec<Holder>>,
    ranges: Vec<(Range, Holder)>,
}

impl Held {
    pub fn insert(&mut self, ticket: Ticket, claims: &Claims) {
        for (object, mode) in claims.intentions() {
            self.0.entry(object).or_default().intentions.insert(ticket, mode);
        }
        for (target, mode) in claims.iter() {
            let (within, holder) = (self.0.entry(target.object()).or_default(), (ticket, mode));
            match target {
                Target::Whole(_) => within.whole.push(holder),
                Target::Range(range) => within.ranges.push((range.clone(), holder)),
                Target::Key(key) => {
                    let alone = || Vec::with_capacity(1);
                    within.keys.entry(key.clone()).or_insert_with(alone).push(holder);
                }
            }
        }
    }

    pub fn remove(&mut self, ticket: Ticket, claims: &Claims) {
        let is_other = |(holder, _): &Holder| *holder != ticket;
        for (target, _) in claims.iter() {
            if let Target::Key(key) = target
                && let Some(within) = self.0.get_mut(&key.object())
                && let Entry::Occupied(mut holders) = within.keys.entry(key.clone())
            {
                holders.get_mut().retain(is_other);
                if holders.get().is_empty() {
                    holders.remove();
                }
            }
        }
        for (object, _) in claims.intentions() {
            let Some(within) = self.0.get_mut(&object) else { continue };
            within.whole.retain(is_other);
            within.ranges.retain(|(_, holder)| is_other(holder));
            within.intentions.remove(&ticket);
            if within.intentions.is_empty() {
                self.0.remove(&object);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Visits the tickets that exclude this lock, whoever owns them.
    pub fn in_the_way(&self, target: Target, mode: LockMode, mut visit: impl FnMut(Ticket)) {
        let Some(within) = self.0.get(&target.object()) else { return };
        let mut meet = |&(ticket, held): &Holder| {
            if held.excludes(mode) {
                visit(ticket);
            }
        };
        within.whole.iter().for_each(&mut meet);
        match target {
            Target::Whole(_) => {
                within.intentions.iter().for_each(|(&ticket, &held)| meet(&(ticket, held)));
            }
            Target::Key(key) => {
                within.keys.get(key).into_iter().flatten().for_each(&mut meet);
                let around = within.ranges.iter().filter(|(range, _)| range.contains(key));
                around.for_each(|(_, holder)| meet(holder));
            }
            Target::Range(range) => {
                values_in(&within.keys, range).flatten().for_each(&mut meet);
                let overlapping = within.ranges.iter().filter(|(held, _)| held.overlaps(range));
                overlapping.for_each(|(_, holder)| meet(holder));
            }
        }
    }
}
