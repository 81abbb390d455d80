//! Updating and deleting the documents that a filter matches.

use futures::future::BoxFuture;
use plait_core::Result;
use plait_query::{Context, Filter, ID_FIELD, Sort, Update, sized};
use plait_value::{Object, Value};

use crate::id::Id;
use crate::read::{Matches, Selector, Shape};
use crate::write::Stored;
use crate::{Collection, Document, Find, NewDocument};

/// Which of a filter's matches a write applies to.
#[derive(Clone, Debug)]
pub enum Reach {
    /// The first in this order; with an empty one, the first that the plan meets.
    First(Sort),
    All,
}

/// What an update by filter did.
#[derive(Debug, Default)]
pub struct Updated {
    pub matched: u64,
    /// The matches that it left different.
    pub modified: u64,
    pub upserted_id: Option<Value>,
    pub last: Modified,
}

/// One document before and after a write.
#[derive(Debug, Default)]
pub struct Modified {
    pub before: Option<Document>,
    pub after: Option<Document>,
}

enum Targets {
    One(Option<Stored>),
    Many(Box<Matches>),
}

impl Targets {
    async fn next(&mut self) -> Result<Option<Stored>> {
        match self {
            Self::One(stored) => Ok(stored.take()),
            Self::Many(matches) => matches.next_stored().await,
        }
    }
}

impl Collection {
    /// For a view, in which `_id` is a field like any other.
    pub(crate) fn search_by_id(&self, id: Id) -> BoxFuture<'_, Result<Option<Stored>>> {
        Box::pin(async move {
            let ids = id.twin().iter().chain([&id]).map(Id::value).collect();
            let only = |name: &str, value| Object::from_iter([(name.to_owned(), value)]);
            let (filter, context) =
                (only(ID_FIELD, only("$in", Value::Array(ids)).into()), self.context());
            let filter = Filter::parse(filter, &context)?;
            self.targets(&filter, &Reach::First(Sort::default()), &context).await?.next().await
        })
    }

    async fn targets(&self, filter: &Filter, reach: &Reach, context: &Context) -> Result<Targets> {
        if let Reach::First(sort) = reach
            && !sort.is_empty()
        {
            let find = Find { sort: sort.clone(), ..Find::new(filter.clone(), context.clone()) };
            return self.first(&find).await.map(Targets::One);
        }
        let plan = self.choose(filter, &Sort::default(), None).await?;
        let matches = Matches::new(self, &plan, Selector::new(filter, Shape::Stored, context));
        Ok(match reach {
            Reach::First(_) => Targets::One(matches.expecting(1).next_stored().await?),
            Reach::All => Targets::Many(Box::new(matches)),
        })
    }

    /// The first match that the plan meets. Nothing beyond it counts as read.
    pub fn any_match<'a>(
        &'a self,
        filter: &'a Filter,
        context: &'a Context,
    ) -> BoxFuture<'a, Result<Option<Document>>> {
        Box::pin(async move {
            let mut targets = self.targets(filter, &Reach::First(Sort::default()), context).await?;
            Ok(targets.next().await?.map(|stored| stored.document))
        })
    }

    /// With `is_upsert`, it inserts a document if nothing matches.
    pub fn update<'a>(
        &'a self,
        filter: &'a Filter,
        update: &'a Update,
        reach: &'a Reach,
        is_upsert: bool,
        context: &'a Context,
    ) -> BoxFuture<'a, Result<Updated>> {
        Box::pin(async move {
            let updated = self.update_matches(filter, update, reach, context).await?;
            if updated.matched > 0 || !is_upsert {
                return Ok(updated);
            }
            let new = sized(update.size_bytes(), || {
                NewDocument::new(update.apply_to_new(filter, context)?, self.limits())
            })?;
            let amended = self.insert_all(std::slice::from_ref(&new)).await?;
            let last = Modified { before: None, after: amended.or(Some(new.document)) };
            Ok(Updated { upserted_id: Some(new.id), last, ..updated })
        })
    }

    async fn update_matches(
        &self,
        filter: &Filter,
        update: &Update,
        reach: &Reach,
        context: &Context,
    ) -> Result<Updated> {
        let mut targets = self.targets(filter, reach, context).await?;
        let (mut writer, mut updated) = (self.writer()?, Updated::default());
        while let Some(old) = targets.next().await? {
            let new = old.updated(update, filter, context);
            let new =
                new.map_err(|error| error.at(format_args!("the document with _id {}", old.id)))?;
            updated.matched += 1;
            if new != old.document {
                updated.modified += 1;
                writer.put(Some(&old), &old.id, &new)?;
            }
            updated.last = Modified { before: Some(old.document), after: Some(new) };
        }
        let amended = writer.finish().await?;
        if updated.last.before != updated.last.after {
            updated.last.after = amended.or(updated.last.after);
        }
        Ok(updated)
    }

    /// Returns how many it deleted, and the last of them.
    pub fn delete<'a>(
        &'a self,
        filter: &'a Filter,
        reach: &'a Reach,
        context: &'a Context,
    ) -> BoxFuture<'a, Result<(u64, Option<Document>)>> {
        Box::pin(async move {
            let mut targets = self.targets(filter, reach, context).await?;
            let (mut writer, mut deleted, mut last) = (self.writer()?, 0, None);
            while let Some(old) = targets.next().await? {
                writer.delete(&old)?;
                (deleted, last) = (deleted + 1, Some(old.document));
            }
            writer.finish().await?;
            Ok((deleted, last))
        })
    }
}
