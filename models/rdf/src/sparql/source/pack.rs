//! The fragment by which a shard answers thousands of ranges with one compact reply.
//!
//! Neighbouring keys share most of their terms, so each record is written as how many bytes of the
//! suffix before it stay, how many follow, and the length of its value; then those bytes.

use bytes::{Buf, BufMut, Bytes};
use plait_cluster::{Fold, Fragment, Loader, Program, Record};
use plait_core::{Error, Limits, Result};

/// A reply ends here, or at its share of the query's memory.
const REPLY_BYTES: usize = 1 << 20;
const REPLIES_PER_QUERY_MEMORY: usize = 64;

pub(crate) const PACK: Fragment = Fragment { name: "rdf.pack", loader: Loader::Fold(load) };

/// A shard ends its reply after `max_records`.
pub(super) fn program(max_records: u32) -> Program {
    PACK.program(Bytes::copy_from_slice(&max_records.to_le_bytes()))
}

fn load(mut code: &[u8], limits: &Limits) -> Result<Box<dyn Fold>> {
    let records_left = code.try_get_u32_le().map_err(|_| garbled())?;
    let max_bytes = REPLY_BYTES.min(limits.max_query_memory_bytes / REPLIES_PER_QUERY_MEMORY);
    Ok(Box::new(Packer { packed: Vec::new(), previous: Vec::new(), records_left, max_bytes }))
}

struct Packer {
    packed: Vec<u8>,
    previous: Vec<u8>,
    records_left: u32,
    max_bytes: usize,
}

impl Fold for Packer {
    fn add(&mut self, record: Record<'_>) -> Result<()> {
        let suffix = record.key.suffix();
        let words = suffix.as_chunks::<8>().0.iter().zip(self.previous.as_chunks::<8>().0);
        let kept = 8 * words.take_while(|(own, previous)| own == previous).count();
        let length = |bytes: usize| u16::try_from(bytes).map_err(|_| crate::term::malformed());
        self.packed.put_u16_le(length(kept)?);
        self.packed.put_u16_le(length(suffix.len() - kept)?);
        self.packed.put_u32_le(record.value.len().try_into().map_err(|_| garbled())?);
        self.packed.extend_from_slice(&suffix[kept..]);
        self.packed.extend_from_slice(record.value);
        suffix.clone_into(&mut self.previous);
        self.records_left = self.records_left.saturating_sub(1);
        Ok(())
    }

    fn size_bytes(&self) -> usize {
        let is_full = self.records_left == 0 || self.packed.len() >= self.max_bytes;
        if is_full { usize::MAX } else { self.packed.len() }
    }

    fn finish(self: Box<Self>) -> Result<Bytes> {
        Ok(self.packed.into())
    }
}

pub(super) struct Unpacker<'a> {
    packed: &'a [u8],
    suffix: Vec<u8>,
}

impl<'a> Unpacker<'a> {
    pub fn new(packed: &'a [u8]) -> Self {
        Self { packed, suffix: Vec::new() }
    }

    /// The suffix and the value of the next record.
    pub fn read(&mut self) -> Result<Option<(&[u8], &'a [u8])>> {
        if self.packed.is_empty() {
            return Ok(None);
        }
        let mut lengths = self.packed.split_off(..8).ok_or_else(garbled)?;
        self.suffix.truncate(lengths.get_u16_le().into());
        let fresh = self.packed.split_off(..lengths.get_u16_le().into()).ok_or_else(garbled)?;
        self.suffix.extend_from_slice(fresh);
        let value = self.packed.split_off(..lengths.get_u32_le() as usize).ok_or_else(garbled)?;
        Ok(Some((&self.suffix, value)))
    }
}

fn garbled() -> Error {
    Error::internal("a message about RDF statements is garbled")
}

#[cfg(test)]
mod tests {
    use plait_cluster::Space;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn round_trips(records in prop::collection::vec(("a{0,20}[ab]{0,12}", "v{0,3}"), 0..6)) {
            let mut fold = load(&9u32.to_le_bytes(), &Limits::default()).unwrap();
            for (suffix, value) in &records {
                let key = Space::REPLIES.key(&[], suffix.as_bytes());
                fold.add(Record { key: key.borrowed(), value: value.as_bytes(), committed: None }).unwrap();
            }
            let packed = fold.finish().unwrap();
            let mut unpacker = Unpacker::new(&packed);
            for (suffix, value) in &records {
                let expected = (suffix.as_bytes(), value.as_bytes());
                prop_assert_eq!(unpacker.read().unwrap(), Some(expected));
            }
            prop_assert_eq!(unpacker.read().unwrap(), None);
        }
    }
}
