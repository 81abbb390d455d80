//! The names that a document's fields may have.

use plait_core::{Error, Result};
use plait_value::is_type_marker;

pub const ID_FIELD: &str = "_id";

/// All of MongoDB's, so that an update sent in place of a document is recognised as a mistake.
#[rustfmt::skip]
const UPDATE_OPERATORS: [&str; 15] = [
    "$addToSet", "$bit", "$currentDate", "$inc", "$max", "$min", "$mul", "$pop", "$pull",
    "$pullAll", "$push", "$rename", "$set", "$setOnInsert", "$unset",
];

/// Every way to name a field passes here or through the parser, so an export always imports back.
pub fn check_field_name(name: &str, is_top_level: bool) -> Result<()> {
    let reason = if is_type_marker(name) {
        "Extended JSON reserves it"
    } else if is_top_level && UPDATE_OPERATORS.contains(&name) {
        "it is an update operator, which belongs at the top of a PATCH"
    } else {
        return Ok(());
    };
    Err(Error::bad_request(format!("{name} cannot name a field: {reason}")))
}

/// Whether a name starts with `$`, other than the fields of a reference to another document.
pub(crate) fn is_operator(name: &str) -> bool {
    name.starts_with('$') && !["$ref", "$id", "$db"].contains(&name)
}
