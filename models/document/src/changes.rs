//! What was committed to a collection, as documents before and after.

use futures::future::BoxFuture;
use plait_cluster::{Feed, FeedPage, Node, Place, Transaction};
use plait_core::{Result, Timestamp};
use plait_value::Value;

use crate::id::Id;
use crate::layout::Layout;
use crate::{Collection, Document, MODEL};

/// `before` and `after` differ, and at least one of them is there.
#[derive(Clone, Debug)]
pub struct Change {
    pub committed: Timestamp,
    pub place: Place,
    pub before: Option<Document>,
    pub after: Option<Document>,
    id: Id,
}

impl Change {
    pub fn id(&self) -> Value {
        self.id.value()
    }

    /// Those of one page of the collection's feed, which was read with `transaction`.
    pub fn all_in<'a>(
        page: &'a FeedPage,
        transaction: &'a Transaction,
    ) -> BoxFuture<'a, Result<Vec<Self>>> {
        Box::pin(async move {
            let Some(first) = page.changes.first() else { return Ok(Vec::new()) };
            let collection =
                Collection::open(transaction.at(first.committed)?, page.object.name()).await?;
            let (layout, mut all) = (collection.layout(), Vec::with_capacity(page.changes.len()));
            for commit in page.changes.chunk_by(|left, right| left.committed == right.committed) {
                let mut changes = Vec::with_capacity(commit.len());
                for stored in commit {
                    let before = stored.before.clone().map(|version| version.value);
                    changes.push(Self {
                        committed: stored.committed,
                        place: stored.place(),
                        before: before.map(Document::from_stored).transpose()?,
                        after: stored.after.clone().map(Document::from_stored).transpose()?,
                        id: layout.id_of(&stored.key)?,
                    });
                }
                let is_mixed = changes.iter().any(|change| change.before.is_none())
                    && changes.iter().any(|change| change.after.is_none());
                if layout.partition_key.is_some()
                    && (is_mixed || !page.has_all_of(commit[0].committed))
                {
                    join_moves(&mut changes, layout, transaction).await?;
                }
                all.extend(changes.into_iter().filter(|change| change.before != change.after));
            }
            Ok(all)
        })
    }
}

/// A document whose partition key changes is deleted under one key and put under another, perhaps
/// pages apart. The put gets the old document, and the delete is emptied.
async fn join_moves(
    commit: &mut [Change],
    layout: &Layout,
    transaction: &Transaction,
) -> Result<()> {
    let committed = commit[0].committed;
    let one_sided =
        commit.iter_mut().filter(|change| change.before.is_none() || change.after.is_none());
    let (puts, deletes): (Vec<_>, Vec<_>) = one_sided.partition(|change| change.before.is_none());
    let id_keys = |changes: &[&mut Change]| {
        Vec::from_iter(changes.iter().map(|change| change.id.key(layout.ids)))
    };

    let remaining = transaction.at(committed)?.multi_get(&id_keys(&deletes)).await?;
    for (delete, _) in deletes.into_iter().zip(remaining).filter(|(_, record)| record.is_some()) {
        delete.before = None;
    }

    let earlier = transaction.at(Timestamp(committed.0 - 1))?;
    let (mut moved, mut old_keys) = (Vec::new(), Vec::new());
    let records = earlier.multi_get(&id_keys(&puts)).await?;
    for (put, record) in puts.into_iter().zip(records) {
        if let Some(record) = record {
            old_keys.push(layout.key_of(&record.value)?);
            moved.push(put);
        }
    }
    for (put, old) in moved.into_iter().zip(earlier.multi_get(&old_keys).await?) {
        put.before = old.map(|entry| Document::from_stored(entry.value)).transpose()?;
    }
    Ok(())
}

/// It may end inside a transaction.
pub struct ChangePage {
    /// When the collection was dropped, if that came before these changes.
    pub dropped: Option<Timestamp>,
    pub changes: Vec<Change>,
}

/// Follows one collection.
pub struct Changes(Feed);

impl Changes {
    pub fn after(node: &Node, collection: &str, timestamp: Timestamp) -> Self {
        Self(Feed::new(node, MODEL.kind, collection, Place::after(timestamp)))
    }

    /// The next page of what was committed through the snapshot of `until`, or `None` if there is
    /// no more. A call that fails can be repeated.
    pub async fn next(&mut self, until: &Transaction) -> Result<Option<ChangePage>> {
        let Some(page) = self.0.read(until).await? else { return Ok(None) };
        let changes = Change::all_in(&page, until).await?;
        self.0.advance(&page);
        Ok(Some(ChangePage { dropped: page.is_drop().then(|| page.start.committed()), changes }))
    }

    /// See [`Feed::wait`].
    pub async fn wait(&mut self) {
        self.0.wait().await;
    }
}
