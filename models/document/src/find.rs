//! Finding documents, a page at a time.
//!
//! No state is kept between pages. A page ends with a position, the place of its last document,
//! and the next page is the first documents after that place in the same snapshot. Without a sort
//! the scan resumes there; with one, every page reads all the matches and keeps only its own.
//!
//! A position is the last key and its sort values, so it holds even if the transaction changes
//! that document. Long sort values are replaced by their hash and read again from the document.

use bytes::Bytes;
use plait_cluster::{Direction, Space, Transaction};
use plait_core::{Error, Result, ordered};
use plait_query::{Context, Projection, Sort, sized};
use plait_value::{Object, Value};
use xxhash_rust::xxh3::xxh3_64;

use crate::matches::Matches;
use crate::page::{Page, PagePicker, Place};
use crate::{Document, Filter};

const MAX_PAGE_BYTES: usize = 16 * 1024 * 1024;
const MAX_CARRIED_SORT_BYTES: usize = 1024;
/// Starts a hash, as no sort key does.
const HASH_TAG: u8 = 0;

#[derive(Debug)]
pub struct Find {
    filter: Filter,
    projection: Projection,
    sort: Sort,
    context: Context,
}

impl Find {
    /// An empty object asks for all documents, all fields, or key order.
    pub fn parse(
        filter: Object,
        projection: Object,
        sort: Object,
        context: &Context,
    ) -> Result<Self> {
        let filter = Filter::parse(filter, context)?;
        let projection = Projection::parse(projection, &filter, context)?;
        Ok(Self { filter, projection, sort: Sort::parse(sort, context)?, context: context.clone() })
    }

    fn sort_key(&self, document: &Document) -> Result<Vec<u8>> {
        sized(document.size_bytes(), || {
            self.sort.key(&document.select(self.sort.fields())?, &self.context)
        })
    }

    /// The JSON of the result, which shares no memory with the document.
    fn project(&self, document: &Document) -> Result<Bytes> {
        if self.projection.is_empty() {
            return Ok(Bytes::copy_from_slice(&document.json()));
        }
        sized(document.size_bytes(), || {
            let object = document.select(self.projection.fields())?;
            Ok(Value::Object(self.projection.apply(object, &self.context)?).to_json().into())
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
        let mut matches = Matches::new(transaction, space, &self.filter, &self.context, start);
        let limits = transaction.limits();
        let mut picker = PagePicker::new(limit, MAX_PAGE_BYTES.min(limits.max_query_memory_bytes));
        while !(in_key_order && picker.has_left_some_out())
            && let Some((key, document)) = matches.next().await?
        {
            let sort_key = self.sort_key(&document)?;
            let place = Place { sort_key, key_suffix: key.suffix().to_vec() };
            if Some(&place) > after.as_ref() && picker.wants(&place) {
                let json = self.project(&document)?;
                limits.check_query_memory(json.len() + place.sort_key.len())?;
                picker.add(place, json);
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
            return Ok(Place { sort_key: rest.to_vec(), key_suffix });
        }
        let one_key = space.all().start(&key_suffix).end(&ordered::successor(&key_suffix));
        if let Some(entry) = transaction.scan(one_key, Direction::Forward).next().await? {
            let document = Document::from_stored(entry.value)?;
            let sort_key = self.sort_key(&document)?;
            let place = Place { sort_key, key_suffix };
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
    if place.sort_key.len() <= MAX_CARRIED_SORT_BYTES {
        position.extend(&place.sort_key);
    } else {
        position.push(HASH_TAG);
        position.extend(xxh3_64(&place.sort_key).to_be_bytes());
    }
    position
}
