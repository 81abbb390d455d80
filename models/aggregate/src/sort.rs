//! `$sort`, which keeps only the first rows when a `$limit` follows.

use std::collections::BinaryHeap;

use plait_core::Result;
use plait_query::{Context, Sort};
use plait_spill::{Scratch, Sorter};
use plait_value::Object;

use crate::codec::{Decoder, encode};
use crate::rows::{Row, Rows, numbered};
use crate::step::ranked;

#[derive(Clone)]
pub struct SortStage {
    pub sort: Sort,
    /// No later stage reads past this many rows.
    pub most: usize,
}

/// The rows with the lowest places so far, each as its place and its encoded fields.
pub struct Leaders {
    most: usize,
    rows: BinaryHeap<(Vec<u8>, Vec<u8>)>,
    size_bytes: usize,
}

fn size_of_row((place, fields): &(Vec<u8>, Vec<u8>)) -> usize {
    size_of::<[Vec<u8>; 2]>() + place.capacity() + fields.capacity()
}

impl Leaders {
    pub fn new(most: usize) -> Self {
        Self { most, rows: BinaryHeap::new(), size_bytes: 0 }
    }

    pub fn is_full(&self) -> bool {
        self.rows.len() >= self.most
    }

    pub fn wants(&self, place: &[u8]) -> bool {
        !self.is_full() || self.rows.peek().is_some_and(|(last, _)| place < last.as_slice())
    }

    pub fn add(&mut self, place: Vec<u8>, fields: &Object) {
        if self.wants(&place) {
            self.push((place, encode(|out| out.object(fields))));
        }
    }

    fn push(&mut self, row: (Vec<u8>, Vec<u8>)) {
        self.size_bytes += size_of_row(&row);
        self.rows.push(row);
        if self.rows.len() > self.most {
            self.size_bytes -= self.rows.pop().as_ref().map_or(0, size_of_row);
        }
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub fn encode(self) -> Vec<u8> {
        encode(|out| {
            for (place, fields) in self.rows {
                out.bytes(&place);
                out.bytes(&fields);
            }
        })
    }
}

/// Leaders that outgrow their memory go on to an external sort, and start again.
pub struct Sorting<'a> {
    stage: &'a SortStage,
    leaders: Leaders,
    leaders_bytes: usize,
    sorter: Sorter,
}

impl<'a> Sorting<'a> {
    pub fn new(stage: &'a SortStage, scratch: Scratch, memory_bytes: usize) -> Self {
        // Without a limit nothing is ever dropped, so holding rows back gains nothing.
        let leaders_bytes = if stage.most == usize::MAX { 0 } else { memory_bytes / 2 };
        let sorter = Sorter::new(scratch, memory_bytes - leaders_bytes);
        Self { stage, leaders: Leaders::new(stage.most), leaders_bytes, sorter }
    }

    pub fn add(&mut self, row: &Row, context: &Context) -> Result<()> {
        self.leaders.add(ranked(&self.stage.sort, row, context)?, &row.fields);
        self.keep_within(self.leaders_bytes)
    }

    /// Takes what [`Leaders::encode`] gave.
    pub fn merge(&mut self, encoded: &[u8]) -> Result<()> {
        let mut input = Decoder(encoded);
        while !input.is_done() {
            let (place, fields) = (input.bytes()?, input.bytes()?);
            if self.leaders_bytes == 0 {
                self.sorter.push(place, fields)?;
            } else if self.leaders.wants(place) {
                self.leaders.push((place.to_vec(), fields.to_vec()));
                self.keep_within(self.leaders_bytes)?;
            }
        }
        Ok(())
    }

    fn keep_within(&mut self, size_bytes: usize) -> Result<()> {
        if self.leaders.size_bytes <= size_bytes {
            return Ok(());
        }
        self.leaders.size_bytes = 0;
        self.leaders.rows.drain().try_for_each(|(place, fields)| self.sorter.push(&place, &fields))
    }

    pub fn finish(mut self) -> Result<Rows<'static>> {
        self.keep_within(0)?;
        let mut sorted = self.sorter.finish()?;
        Ok(numbered(move || sorted.read()?.map(|row| Decoder(row.value).object()).transpose()))
    }
}
