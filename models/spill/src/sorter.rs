//! An external merge sort.
//!
//! Records gather in one buffer. When that is full it is sorted and written out as a *run*, and at
//! the end the runs are merged as they are read. If there are more runs than memory has room to
//! read at once, neighbours are first merged into longer ones.

use plait_core::Result;

use crate::file::{self, Extent, Writer};
use crate::merge::Merge;
use crate::scratch::{Scratch, blocking};

/// Sorting this many takes less time than leaving the async threads does.
const FEW_RECORDS: usize = 4096;

/// Sorts records by the bytes of their keys. Equal keys keep the order in which they came.
pub struct Sorter {
    scratch: Scratch,
    memory_bytes: usize,
    buffer: Buffer,
    writer: Option<Writer>,
    runs: Vec<Extent>,
    largest_record_bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl<'a> Record<'a> {
    /// A sorter's record is its key, framed, and then its value.
    pub(crate) fn split(record: &'a [u8]) -> Self {
        let (key, value) = file::unframe(record).unwrap_or_default();
        Self { key, value }
    }
}

#[derive(Default)]
struct Buffer {
    records: Vec<u8>,
    slots: Vec<Slot>,
}

#[derive(Clone, Copy)]
struct Slot {
    /// The key's first bytes, which settle most comparisons without a look at the record.
    prefix: u128,
    start: usize,
}

impl Buffer {
    fn push(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let mut prefix = [0; size_of::<u128>()];
        prefix.iter_mut().zip(key).for_each(|(slot, byte)| *slot = *byte);
        let start = self.records.len();
        file::frame(&mut self.records, &[&file::length_of(key.len())?, key, value])?;
        self.slots.push(Slot { prefix: u128::from_be_bytes(prefix), start });
        Ok(())
    }

    fn size_bytes(&self) -> usize {
        self.records.len() + self.slots.len() * size_of::<Slot>()
    }

    fn sort(&mut self) {
        let key = |slot: &Slot| Record::split(record_at(&self.records, slot)).key;
        self.slots.sort_unstable_by(|left, right| {
            let by_key = left.prefix.cmp(&right.prefix).then_with(|| key(left).cmp(key(right)));
            by_key.then(left.start.cmp(&right.start))
        });
    }
}

fn record_at<'a>(records: &'a [u8], slot: &Slot) -> &'a [u8] {
    file::unframe(&records[slot.start..]).unwrap_or_default().0
}

impl Sorter {
    pub fn new(scratch: Scratch, memory_bytes: usize) -> Self {
        let (buffer, runs) = (Buffer::default(), Vec::new());
        Self { scratch, memory_bytes, buffer, writer: None, runs, largest_record_bytes: 0 }
    }

    pub fn push(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let size_bytes = key.len() + value.len();
        self.largest_record_bytes = self.largest_record_bytes.max(size_bytes);
        // A vector that grows holds its old and its new memory for a moment.
        if self.buffer.size_bytes() + size_bytes > self.memory_bytes / 2 {
            blocking(|| self.write_run())?;
        }
        self.buffer.push(key, value)
    }

    pub fn finish(mut self) -> Result<Sorted> {
        if !self.runs.is_empty() {
            return Ok(Sorted(Source::Runs(blocking(|| self.merge())?)));
        }
        match self.buffer.slots.len() {
            ..=FEW_RECORDS => self.buffer.sort(),
            _ => blocking(|| self.buffer.sort()),
        }
        let Buffer { records, slots } = self.buffer;
        Ok(Sorted(Source::Memory { records, slots: slots.into_iter() }))
    }

    fn write_run(&mut self) -> Result<()> {
        if self.buffer.slots.is_empty() {
            return Ok(());
        }
        self.buffer.sort();
        let writer = match self.writer.take() {
            Some(writer) => writer,
            None => self.new_writer()?,
        };
        let writer = self.writer.insert(writer);
        for slot in self.buffer.slots.drain(..) {
            writer.push(record_at(&self.buffer.records, &slot))?;
        }
        self.buffer.records.clear();
        self.runs.push(writer.extent_from(end_of(&self.runs))?);
        Ok(())
    }

    fn merge(mut self) -> Result<Merge> {
        self.write_run()?;
        (self.buffer, self.writer) = (Buffer::default(), None);
        let block_bytes = file::block_bytes(self.memory_bytes);
        let most_runs = (self.memory_bytes / (block_bytes + self.largest_record_bytes)).max(2);
        while self.runs.len() > most_runs {
            let (mut writer, mut longer) = (self.new_writer()?, Vec::new());
            for neighbours in self.runs.chunks(most_runs) {
                let mut merge = Merge::new(self.scratch.clone(), neighbours, block_bytes)?;
                while let Some(record) = merge.read()? {
                    writer.push(record)?;
                }
                longer.push(writer.extent_from(end_of(&longer))?);
            }
            self.runs = longer;
        }
        Merge::new(self.scratch, &self.runs, block_bytes)
    }

    fn new_writer(&self) -> Result<Writer> {
        Writer::new(self.scratch.clone(), file::block_bytes(self.memory_bytes))
    }
}

fn end_of(runs: &[Extent]) -> u64 {
    runs.last().map_or(0, |run| run.bytes.end)
}

/// The records of a [`Sorter`], in order.
pub struct Sorted(Source);

enum Source {
    Memory { records: Vec<u8>, slots: std::vec::IntoIter<Slot> },
    Runs(Merge),
}

impl Sorted {
    pub fn read(&mut self) -> Result<Option<Record<'_>>> {
        let record = match &mut self.0 {
            Source::Memory { records, slots } => slots.next().map(|slot| record_at(records, &slot)),
            Source::Runs(merge) => merge.read()?,
        };
        Ok(record.map(Record::split))
    }
}
