//! Keeps indexes in step with the records that a transaction writes.
//!
//! Only the entries that differ are written. All removals come before all additions, so the
//! records of one batch may trade the values of a unique index among themselves.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use futures::future::BoxFuture;
use plait_cluster::{Key, Transaction};
use plait_core::Result;
use tokio::task::coop::consume_budget;

use crate::{Index, Indexes, Row};

/// Changes to the entries of one object's indexes. A record is in it at most once for each index.
pub struct Changes<'a> {
    indexes: &'a Indexes,
    removed: Vec<Claim<'a>>,
    added: Vec<Claim<'a>>,
    /// By slot, the columns that are multivalued for the first time.
    multivalued: BTreeMap<u16, u32>,
    size_bytes: usize,
}

/// An entry, and the record that it belongs to.
struct Claim<'a> {
    index: &'a Index,
    key: Key,
    record: Bytes,
}

impl Indexes {
    pub fn changes(&self) -> Changes<'_> {
        let (removed, added, multivalued) = Default::default();
        Changes { indexes: self, removed, added, multivalued, size_bytes: 0 }
    }
}

impl<'a> Changes<'a> {
    /// One record's row in one index, as it was and as it will be.
    pub fn add(&mut self, index: &'a Index, before: &Row, after: &Row) -> Result<()> {
        if after.multivalued & !index.multivalued != 0 {
            *self.multivalued.entry(index.slot).or_default() |= after.multivalued;
        }
        if before.record == after.record && before.tuples == after.tuples {
            return Ok(());
        }
        let (old, new) = (self.keys(index, before)?, self.keys(index, after)?);
        let is_kept =
            |key: &Key, other: &BTreeSet<Key>| before.record == after.record && other.contains(key);
        for (row, keys, other, claims) in
            [(before, &old, &new, &mut self.removed), (after, &new, &old, &mut self.added)]
        {
            for key in keys.iter().filter(|key| !is_kept(key, other)) {
                self.size_bytes += key.as_bytes().len();
                claims.push(Claim { index, key: key.clone(), record: row.record.clone() });
            }
        }
        self.indexes.transaction().limits().check_transaction(self.size_bytes)
    }

    fn keys(&self, index: &Index, row: &Row) -> Result<BTreeSet<Key>> {
        let (limits, mut size_bytes) = (self.indexes.transaction().limits(), 0);
        let counted = |key: Key| {
            size_bytes += key.as_bytes().len();
            limits.check_transaction(size_bytes).map(|()| key)
        };
        self.indexes.keys(index, row).map(counted).collect()
    }

    /// The keys of the entries that change.
    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    /// Fails with the model's refusal if two records would share a tuple of a unique index.
    pub fn apply(self) -> BoxFuture<'a, Result<()>> {
        let reader = self.indexes.transaction().guarded();
        Box::pin(async move { self.apply_checking(&reader, Index::is_unique).await })
    }

    /// Reads the entries of `is_checked` indexes first, and leaves alone those that are there.
    pub(crate) async fn apply_checking(
        self,
        reader: &Transaction,
        is_checked: fn(&Index) -> bool,
    ) -> Result<()> {
        let Self { indexes, removed, added, multivalued, .. } = self;
        let transaction = indexes.transaction();
        // Until a unique index is ready, a record may have a tuple whose entry is another's.
        let may_be_foreign = |index: &Index| index.is_unique() && !index.is_ready();
        for (claim, holder) in with_holders(reader, removed, may_be_foreign).await? {
            consume_budget().await;
            if holder.is_none_or(|holder| holder == claim.record) {
                transaction.delete(claim.key)?;
            }
        }
        let mut claimed = BTreeMap::new();
        for (Claim { index, key, record }, holder) in
            with_holders(reader, added, is_checked).await?
        {
            consume_budget().await;
            let earlier = index.is_unique().then(|| claimed.insert(key.clone(), record.clone()));
            match holder.or(earlier.flatten()) {
                None => transaction.put(key, record)?,
                Some(holder) if holder == record => {}
                Some(holder) => return Err((indexes.model.duplicate)(index, &holder, &record)),
            }
        }
        for (slot, columns) in multivalued {
            indexes.clone().amend(slot, |index| index.multivalued |= columns).await?;
        }
        Ok(())
    }
}

/// Each claim, and for those of `is_checked` indexes the record that has the entry now.
async fn with_holders<'a>(
    reader: &Transaction,
    claims: Vec<Claim<'a>>,
    is_checked: fn(&Index) -> bool,
) -> Result<Vec<(Claim<'a>, Option<Bytes>)>> {
    let checked = claims.iter().filter(|claim| is_checked(claim.index));
    let keys: Vec<Key> = checked.map(|claim| claim.key.clone()).collect();
    let mut found = reader.multi_get(&keys).await?.into_iter();
    let with_holder = |claim: Claim<'a>| {
        let entry = if is_checked(claim.index) { found.next().flatten() } else { None };
        (claim, entry.map(|entry| entry.value))
    };
    Ok(claims.into_iter().map(with_holder).collect())
}
