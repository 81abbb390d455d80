//! The positions in a list, grouped by a key: the hash table of joins and batches.

use std::hash::Hash;

use indexmap::Equivalent;

use super::IndexSet;

const END: u32 = u32::MAX;

/// Groups are numbered in the order of their first members, and keep their members in order.
pub(super) struct Grouped<Key> {
    keys: IndexSet<Key>,
    /// The first and the last member of each group.
    ends: Vec<(u32, u32)>,
    next: Vec<u32>,
}

impl<Key: Hash + Eq> Grouped<Key> {
    /// The most that a member adds, apart from what its key points to.
    pub const MEMBER_BYTES: usize = size_of::<Key>() + 40;

    pub fn new() -> Self {
        Self { keys: IndexSet::default(), ends: Vec::new(), next: Vec::new() }
    }

    /// Adds the next position of the list.
    pub fn push(&mut self, key: Key) {
        let member = self.next.len() as u32;
        self.next.push(END);
        match self.keys.insert_full(key) {
            (_, true) => self.ends.push((member, member)),
            (group, false) => {
                let last = std::mem::replace(&mut self.ends[group].1, member);
                self.next[last as usize] = member;
            }
        }
    }

    pub fn keys(&self) -> &IndexSet<Key> {
        &self.keys
    }

    pub fn members(&self, group: usize) -> impl Iterator<Item = usize> + Clone {
        let next = |&member: &u32| Some(self.next[member as usize]).filter(|&next| next != END);
        std::iter::successors(Some(self.ends[group].0), next).map(|member| member as usize)
    }

    pub fn get(&self, key: &(impl Hash + Equivalent<Key> + ?Sized)) -> impl Iterator<Item = usize> {
        self.keys.get_index_of(key).into_iter().flat_map(|group| self.members(group))
    }
}

impl<Key: Hash + Eq> FromIterator<Key> for Grouped<Key> {
    fn from_iter<Keys: IntoIterator<Item = Key>>(keys: Keys) -> Self {
        let (keys, mut grouped) = (keys.into_iter(), Self::new());
        grouped.keys.reserve(keys.size_hint().0);
        keys.for_each(|key| grouped.push(key));
        grouped
    }
}
