//! The pages of a query that has a sort. A page takes a page's memory however many documents match.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use plait_cluster::Key;
use plait_core::{Error, Result};
use plait_index::ORDERED_BYTES;
use plait_query::Filter;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::bookmark::{After, Bookmark, Last, damaged};
use super::picker::Picker;
use super::ranking::Ranking;
use super::{Find, OVERHEAD_BYTES};
use crate::read::{Listed, Matches, Position, Selector};
use crate::{Collection, Plan};

const MAX_CARRIED_PLACE_BYTES: usize = 1024;
/// A skip up to this is taken off the front of a longer page.
const SHORT_SKIP: usize = 1000;
/// Past so many ties beyond a page, an index that gives only part of the order is no help.
const MOST_TIES: usize = 1000;
/// A ranking costs about as much as so many readings of every match, and is made after as many.
const PASSES_BEFORE_RANKING: u8 = 3;
/// A pass counts only if this many would fit in the deadline, as a ranking then surely does.
const PASSES_IN_DEADLINE: u32 = 8;

pub(super) struct Sorting<'a> {
    collection: &'a Collection,
    find: &'a Find,
    pub plan: Plan,
    /// The place of the last document that has been passed.
    after: Bytes,
    /// Under a sorted plan, the first entry of that document's group.
    start: Option<Position>,
    /// See [`Last`].
    listing: u32,
    passes: u8,
    /// For `explain`.
    pub method: &'static str,
}

pub(super) struct Found {
    key: Key,
    place: Bytes,
    start: Option<Position>,
    pub json: Bytes,
}

/// The next documents in order, and whether more follow.
type Picked = (Vec<Found>, bool);

impl<'a> Sorting<'a> {
    pub fn new(collection: &'a Collection, find: &'a Find, plan: Plan) -> Self {
        let (listing, after) = (RandomState::new().hash_one(0) as u32, Bytes::new());
        let method = if plan.is_sorted() { "index" } else { "top_k" };
        Self { collection, find, plan, after, start: None, listing, passes: 0, method }
    }

    /// One that keeps only the place of each match.
    fn places(&self) -> Selector {
        self.find.selector(&self.find.filter, &self.plan, None)
    }

    fn documents(&self, filter: &Filter) -> Selector {
        self.find.selector(filter, &self.plan, Some(&self.find.projection))
    }

    pub async fn resume(&mut self, bookmark: Bookmark) -> Result<()> {
        let Last { after, listing, passes } = bookmark.last.ok_or_else(damaged)?;
        (self.start, self.listing, self.passes) = (bookmark.start, listing, passes);
        self.after = match after {
            After::Place(place) => place,
            After::Document { record, place_hash } => self.place_of(&record, place_hash).await?,
        };
        Ok(())
    }

    async fn place_of(&self, record: &[u8], hash: u64) -> Result<Bytes> {
        let key = self.collection.layout().key_of(record).map_err(|_| damaged())?;
        let entry = self.collection.transaction().get(&key).await?;
        let selector = self.find.selector(&Filter::default(), &self.plan, None);
        let output = entry.map(|entry| selector.select(&entry)).transpose()?;
        let place = output.flatten().map(|output| Listed::decode(output).place);
        place.filter(|place| xxh3_64(place) == hash).ok_or_else(|| {
            Error::expired(format!(
                "the cursor has lost its place: this transaction changed the page's last document, \
                 whose sort values are longer than the {MAX_CARRIED_PLACE_BYTES} bytes a cursor carries"
            ))
        })
    }

    fn bookmark(&self, found: &Found) -> Result<Bookmark> {
        let after = if found.place.len() <= MAX_CARRIED_PLACE_BYTES {
            After::Place(found.place.clone())
        } else {
            let record = self.collection.layout().record_of(&found.key)?;
            After::Document { record, place_hash: xxh3_64(&found.place) }
        };
        let last = Some(Last { after, listing: self.listing, passes: self.passes });
        Ok(Bookmark { plan: self.plan.identity(), start: found.start.clone(), last })
    }

    pub async fn first_key(&mut self) -> Result<Option<Key>> {
        Ok(self.pick(self.places(), 1).await?.0.pop().map(|found| found.key))
    }

    pub async fn page(
        &mut self,
        skip: usize,
        limit: usize,
    ) -> Result<(Vec<Found>, Option<Bookmark>)> {
        let (found, has_more) = match self.plan.is_sorted() {
            true => self.page_in_order(skip, limit).await?,
            false => self.page_of_all(skip, limit).await?,
        };
        let bookmark = found.last().filter(|_| has_more).map(|last| self.bookmark(last));
        Ok((found, bookmark.transpose()?))
    }

    async fn page_in_order(&mut self, mut skip: usize, limit: usize) -> Result<Picked> {
        while skip > 0 {
            let (mut found, has_more) = self.pick(self.places(), skip).await?;
            skip -= found.len();
            let Some(last) = found.pop().filter(|_| has_more) else {
                return Ok((Vec::new(), false));
            };
            (self.after, self.start) = (last.place, last.start);
        }
        self.pick(self.documents(&self.find.filter), limit).await
    }

    async fn page_of_all(&mut self, skip: usize, limit: usize) -> Result<Picked> {
        let (transaction, began) = (self.collection.transaction(), Instant::now());
        // What a transaction has written can change from one page to the next.
        let may_keep = transaction.written_bytes() == 0;
        let kept = Ranking::kept(self.name()).filter(|_| may_keep);
        let is_long = self.passes >= PASSES_BEFORE_RANKING && may_keep && Ranking::has_room();
        if kept.is_none() && !is_long && skip <= SHORT_SKIP {
            let selector = self.documents(&self.find.filter);
            let (mut found, has_more) = self.pick(selector, limit.saturating_add(skip)).await?;
            // Otherwise the documents are so large that those to be skipped have filled the page.
            if !has_more || found.len() > skip {
                let is_quick =
                    began + began.elapsed() * PASSES_IN_DEADLINE < transaction.deadline();
                self.passes = self.passes.saturating_add(is_quick.into());
                found.drain(..skip.min(found.len()));
                return Ok((found, has_more));
            }
        }
        let ranking = match kept {
            Some(ranking) => ranking,
            None => {
                let matches = Matches::new(self.collection, &self.plan, self.places());
                Arc::new(Ranking::of(matches, transaction).await?)
            }
        };
        self.method = if ranking.has_spilled { "spilled" } else { "ranked" };
        let (found, has_more) = self.pick_ranked(&ranking, skip, limit).await?;
        match has_more {
            true if is_long => ranking.keep(self.name()),
            true => {}
            false => Ranking::forget(self.name()),
        }
        Ok((found, has_more))
    }

    /// Covers all that a ranking depends on, since a client could forge `listing`.
    fn name(&self) -> u128 {
        let (find, snapshot) = (self.find, self.collection.transaction().snapshot());
        let parts = [
            &self.collection.layout().documents.all().space_id()[..],
            &snapshot.0.to_be_bytes(),
            &self.listing.to_be_bytes(),
            &find.filter.to_bytes(),
            &find.sort.to_bytes(),
        ]
        .concat();
        xxh3_128(&parts)
    }

    fn picker(&self, count: usize) -> Picker<Found> {
        Picker::new(self.after.clone(), count, self.collection.max_page_bytes())
    }

    async fn pick_ranked(&self, ranking: &Ranking, skip: usize, limit: usize) -> Result<Picked> {
        let most = limit.min(1 + self.collection.max_page_bytes() / OVERHEAD_BYTES);
        let keys = ranking.keys(&self.after, skip, most + 1).await?;
        let matches = Matches::new(self.collection, &self.plan, self.documents(&Filter::default()));
        let (mut matches, mut picker) = (matches.instead_reading(keys), self.picker(most));
        while !picker.has_left_some_out()
            && let Some(hit) = matches.next_hit().await?
        {
            offer(&mut picker, hit.key, Listed::decode(hit.output), None);
        }
        Ok(picker.finish())
    }

    /// The next `count` documents, or as many as fit in a page.
    async fn pick(&mut self, selector: Selector, count: usize) -> Result<Picked> {
        let with_next = count.saturating_add(1);
        if self.plan.is_sorted() {
            let scan = self.collection.scan_instead_of(&self.plan, self.find);
            let most_ties = scan.as_ref().map_or(usize::MAX, |_| count.saturating_add(MOST_TIES));
            // The last document of the page before is read again.
            let expected = with_next.saturating_add(self.start.is_some().into());
            let matches = Matches::new(self.collection, &self.plan, selector.clone());
            let matches = matches.starting_at(self.start.clone()).expecting(expected);
            if let Some(picked) = pick_in_order(matches, self.picker(count), most_ties).await? {
                return Ok(picked);
            }
            if let Some(scan) = scan {
                (self.plan, self.start, self.method) = (scan, None, "top_k");
            }
        }
        let mut picker = self.picker(count);
        if let Some(ranges) = self.plan.ranges() {
            let offer = |key, listed| offer(&mut picker, key, listed, None);
            self.collection
                .offer_least(&ranges, &selector, (self.after.clone(), with_next), offer)
                .await?;
        } else {
            let mut matches = Matches::new(self.collection, &self.plan, selector);
            while let Some(hit) = matches.next_hit().await? {
                offer(&mut picker, hit.key, Listed::decode(hit.output), None);
            }
        }
        Ok(picker.finish())
    }
}

/// Reads groups of documents, which come in order, until no later one can be on the page. Gives up
/// on a group of more than `most_ties`.
async fn pick_in_order(
    mut matches: Matches,
    mut picker: Picker<Found>,
    most_ties: usize,
) -> Result<Option<Picked>> {
    let (mut group, mut ties) = (None::<(Bytes, Position)>, 0);
    while let Some(hit) = matches.next_hit().await? {
        let listed = Listed::decode(hit.output.clone());
        // An index keeps the order of only so many bytes.
        let lead = listed.place.slice(..listed.lead_bytes.min(ORDERED_BYTES));
        let is_alone = lead.len() == listed.place.len();
        if group.as_ref().is_none_or(|(current, _)| *current != lead) {
            if picker.has_left_some_out() {
                break;
            }
            (group, ties) = (Some((lead, hit.position())), 0);
        }
        ties += 1;
        if ties > most_ties {
            return Ok(None);
        }
        offer(&mut picker, hit.key, listed, group.as_ref().map(|(_, start)| start.clone()));
        if is_alone && picker.has_left_some_out() {
            break;
        }
    }
    Ok(Some(picker.finish()))
}

fn offer(picker: &mut Picker<Found>, key: Key, listed: Listed, start: Option<Position>) {
    let Listed { place, json, .. } = listed;
    let size_bytes = place.len() + json.len() + key.suffix().len() + OVERHEAD_BYTES;
    picker.offer(place.clone(), Found { key, place, start, json }, size_bytes);
}
