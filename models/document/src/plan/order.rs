//! How much of a sort's order a scan gives by itself.
//!
//! Every sort ends with `_id`, in the direction of its last field, and so does every index. A scan
//! may give that whole order, or only that of the sort's first fields. In the second case it gives
//! groups of documents in order, and each group has to be sorted.
//!
//! In a view, whose documents may share an `_id`, both end with the document's key instead.

use plait_cluster::Direction;
use plait_query::{ID_FIELD, Path, Sort};
use serde::{Deserialize, Serialize};

use super::bounds::is_named;
use crate::index::Column;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Order {
    pub direction: Direction,
    pub lead: Lead,
}

/// The part of a sort that a scan gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Lead {
    Fields(usize),
    Whole,
}

/// For a scan of keys made of `columns` and then the id, of which the first `pinned` have one value.
pub(super) fn of(
    columns: &[Column],
    pinned: usize,
    sort: &Sort,
    is_keyed_by_id: bool,
) -> Option<Order> {
    let names_key = |path: &Path| is_keyed_by_id && is_named(path, &[ID_FIELD]);
    let (pinned, mut free) = (&columns[..pinned], columns[pinned..].iter());
    let (mut is_reversed, mut fields) = (None, 0);
    let mut agrees = |is_against: bool| *is_reversed.get_or_insert(is_against) == is_against;
    let last_descends = sort.paths().last()?.1;
    let mut wanted = sort.paths().iter();
    let lead = loop {
        let (path, descends) =
            wanted.next().map_or((None, last_descends), |(path, descends)| (Some(path), *descends));
        let is_id = path.is_none_or(names_key);
        let is_it = |column: &Column| {
            !column.is_multikey && path.map_or(names_key(&column.path), |path| column.path == *path)
        };
        let is_given = pinned.iter().any(is_it)
            || match free.next() {
                Some(column) => is_it(column) && agrees(descends != column.descends),
                None => is_id && agrees(descends),
            };
        match (is_given, is_id) {
            (false, _) => break Lead::Fields(fields),
            (true, true) => break Lead::Whole,
            (true, false) => fields += 1,
        }
    };
    let direction = if is_reversed? { Direction::Reverse } else { Direction::Forward };
    Some(Order { direction, lead })
}
