//! The documents that pass from stage to stage.

use plait_core::{Limits, Result};
use plait_value::Object;

use crate::codec::{Decoder, Encoder};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Row {
    /// Where it stands in the order of its stream, so that order survives a trip through shards
    /// that work at once. No place of a stream is the start of another.
    pub place: Vec<u8>,
    pub fields: Object,
}

/// Ends at its first error.
pub type Rows<'a> = Box<dyn Iterator<Item = Result<Row>> + 'a>;

impl Row {
    pub fn encode(&self, out: &mut Encoder) {
        out.bytes(&self.place);
        out.object(&self.fields);
    }

    pub fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { place: input.bytes()?.to_vec(), fields: input.object()? })
    }
}

/// Stages that wrap or copy a document could otherwise, by repeating it, exhaust stack or memory.
pub fn check_growth(fields: &Object, limits: &Limits) -> Result<()> {
    limits.check_nesting("a document of the pipeline", fields.nesting())?;
    limits.check_query_memory(fields.memory_bytes())
}

pub fn rows_from<'a>(mut next: impl FnMut() -> Result<Option<Row>> + 'a) -> Rows<'a> {
    Box::new(std::iter::from_fn(move || next().transpose()).fuse())
}

/// Rows whose order is the one in which `next` gives them.
pub fn numbered<'a>(mut next: impl FnMut() -> Result<Option<Object>> + 'a) -> Rows<'a> {
    let mut count = 0u64;
    rows_from(move || {
        count += 1;
        Ok(next()?.map(|fields| Row { place: count.to_be_bytes().to_vec(), fields }))
    })
}
