//! Merges sorted runs. Of equal keys, the earlier run's comes first.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use plait_core::Result;

use crate::file::{Extent, Reader};
use crate::{Record, Scratch};

pub struct Merge {
    scratch: Scratch,
    heads: BinaryHeap<Head>,
    /// The first head's record has been handed out.
    has_started: bool,
}

struct Head {
    reader: Reader,
    run: usize,
}

impl Merge {
    pub fn new(scratch: Scratch, runs: &[Extent], block_bytes: usize) -> Result<Self> {
        let mut heads = BinaryHeap::new();
        for (run, extent) in runs.iter().enumerate() {
            let mut reader = Reader::new(extent.clone(), block_bytes);
            if reader.advance(&|| scratch.check_deadline())? {
                heads.push(Head { reader, run });
            }
        }
        Ok(Self { scratch, heads, has_started: false })
    }

    pub fn read(&mut self) -> Result<Option<&[u8]>> {
        if std::mem::replace(&mut self.has_started, true)
            && let Some(mut first) = self.heads.peek_mut()
        {
            let advanced = first.reader.advance(&|| self.scratch.check_deadline());
            if advanced != Ok(true) {
                PeekMut::pop(first);
            }
            advanced?;
        }
        Ok(self.heads.peek().map(|head| head.reader.current()))
    }
}

/// Reversed, since the heap gives its greatest first.
impl Ord for Head {
    fn cmp(&self, other: &Self) -> Ordering {
        let [own, others] = [self, other].map(|head| Record::split(head.reader.current()).key);
        (others, other.run).cmp(&(own, self.run))
    }
}

impl PartialOrd for Head {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Head {
    fn eq(&self, other: &Self) -> bool {
        self.run == other.run
    }
}

impl Eq for Head {}
