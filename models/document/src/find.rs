//! Finding documents, a page at a time.
//!
//! No state is kept between pages. A page ends with a position, the place of its last document,
//! and the next page is the first documents after that place in the same snapshot. Without a sort
//! the scan resumes there; with one, every page reads all the matches and keeps only its own.
//!
//! A position is the last key and its sort values, so it holds even if the transaction changes
//! that document. Long sort values are replaced by their hash and read again from the document.

use plait_cluster::{Direction, Space, Transaction};
use plait_core::{Error, Limits, Result, ordered};
use plait_value::{Object, Parser};
use xxhash_rust::xxh3::xxh3_64;

use crate::matches::Matches;
use crate::page::{Page, PagePicker, Place};
use crate::projection::Projection;
use crate::sort::{Sort, SortValue};
use crate::{Document, Filter};

const MAX_PAGE_BYTES: usize = 16 * 1024 * 1024;
const MAX_CARRIED_SORT_BYTES: usize = 1024;
/// Starts a hash, as no JSON does.
const HASH_TAG: u8 = b'#';

#[derive(Debug)]
pub struct Find {
    filter: Filter,
    projection: Projection,
    sort: Sort,
}

impl Find {
    /// An empty object asks for all documents, all fields, or key order.
    pub fn parse(
        filter: Object,
        projection: Object,
        sort: Object,
        limits: &Limits,
    ) -> Result<Self> {
        Ok(Self {
            filter: Filter::parse(filter, limits)?,
            projection: Projection::parse(projection, limits)?,
            sort: Sort::parse(sort, limits)?,
        })
    }

    pub(crate) async fn page(
        &self,
        transaction: &Transaction,
        space: Space,
        limit: usize,
        position: Option<&[u8]>,
    ) -> Result<Page> {
        let after = match position {
            Some(position) => Some(self.place_of(position, transaction, space).await?),
            None => None,
        };
        let in_key_order = self.sort.is_empty();
        let start = after.as_ref().filter(|_| in_key_order).map(|place| &*place.key_suffix);
        let mut matches = Matches::new(transaction, space, &self.filter, start);
        let limits = transaction.limits();
        let mut picker = PagePicker::new(limit, MAX_PAGE_BYTES.min(limits.max_query_memory_bytes));
        while !(in_key_order && picker.has_left_some_out())
            && let Some((key, document)) = matches.next().await?
        {
            let sort_values = self.sort.values_of(&document, transaction.deadline())?;
            let place = Place { sort_values, key_suffix: key.suffix().to_vec() };
            if Some(&place) > after.as_ref() && picker.wants(&place) {
                let json = self.projection.apply(&document)?;
                let sort_values_bytes = place.sort_values.iter().map(SortValue::memory_bytes).sum();
                limits.check_query_memory(json.len() + sort_values_bytes)?;
                picker.add(place, json, sort_values_bytes);
            }
        }
        Ok(picker.finish(position_of))
    }

    async fn place_of(
        &self,
        position: &[u8],
        transaction: &Transaction,
        space: Space,
    ) -> Result<Place> {
        let damaged = || Error::bad_request("the cursor is damaged");
        let mut rest = position;
        let key_suffix = ordered::take(&mut rest).map_err(|_| damaged())?;
        if rest.first() != Some(&HASH_TAG) {
            let written = Parser::extended(transaction.limits()).envelope(2).parse(rest).ok();
            let sort_values = written.and_then(|written| self.sort.read_values(written));
            return Ok(Place { sort_values: sort_values.ok_or_else(damaged)?, key_suffix });
        }
        let one_key = space.all().start(&key_suffix).end(&ordered::successor(&key_suffix));
        if let Some(entry) = transaction.scan(one_key, Direction::Forward).next().await? {
            let document = Document::from_stored(entry.value)?;
            let sort_values = self.sort.values_of(&document, transaction.deadline())?;
            let place = Place { sort_values, key_suffix };
            if position_of(&place) == position {
                return Ok(place);
            }
        }
        Err(Error::expired(format!(
            "the cursor has lost its place: this transaction changed the page's last document, \
             whose sort values are longer than the {MAX_CARRIED_SORT_BYTES} bytes a cursor carries"
        )))
    }
}

fn position_of(place: &Place) -> Vec<u8> {
    let mut position = Vec::new();
    ordered::push(&mut position, &place.key_suffix);
    let written = Sort::write_values(&place.sort_values);
    if written.len() <= MAX_CARRIED_SORT_BYTES {
        position.extend(written);
    } else {
        position.push(HASH_TAG);
        position.extend(xxh3_64(&written).to_be_bytes());
    }
    position
}
