//! What was committed to a dataset, as statements that came and went.

use plait_cluster::Change;
use plait_core::Result;

use crate::Quad;
use crate::layout::{self, Lookup};
use crate::term;

/// The statement that a change of the dataset's feed inserts or deletes; `None` if it inserts one
/// that was there.
pub fn changed_quad(change: &Change) -> Result<Option<Quad>> {
    let long_terms = match (&change.before, &change.after) {
        (Some(before), None) => &before.value,
        (None, Some(after)) => after,
        _ => return Ok(None),
    };
    let key_parts = layout::home_at(change.key.slot())?.split(change.key.suffix())?;
    let quad = Lookup::new([None; 4]).quad(key_parts, long_terms)?;
    quad.ok_or_else(term::malformed)?.decode().map(Some)
}
