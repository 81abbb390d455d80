//! Records in the order in which they came, to be read any number of times.

use std::sync::Arc;

use plait_core::Result;

use crate::Scratch;
use crate::file::{self, Extent, Reader, Writer};

pub struct Spooler {
    scratch: Scratch,
    memory_bytes: usize,
    /// All the records, until there is a writer.
    records: Vec<u8>,
    writer: Option<Writer>,
    offset: u64,
}

impl Spooler {
    pub fn new(scratch: Scratch, memory_bytes: usize) -> Self {
        Self { scratch, memory_bytes, records: Vec::new(), writer: None, offset: 0 }
    }

    pub fn push(&mut self, record: &[u8]) -> Result<()> {
        // A vector that grows holds its old and its new memory for a moment.
        if self.writer.is_none() && self.records.len() + record.len() > self.memory_bytes / 2 {
            let block_bytes = file::block_bytes(self.memory_bytes);
            let writer = self.writer.insert(Writer::new(self.scratch.clone(), block_bytes)?);
            writer.append(&std::mem::take(&mut self.records))?;
        }
        self.offset += (file::LENGTH_BYTES + record.len()) as u64;
        match &mut self.writer {
            Some(writer) => writer.push(record),
            None => file::frame(&mut self.records, &[record]),
        }
    }

    /// Where the next record will start.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn finish(self) -> Result<Spool> {
        let block_bytes = file::block_bytes(self.memory_bytes);
        Ok(Spool(match self.writer {
            Some(mut writer) => Stored::File { extent: writer.extent_from(0)?, block_bytes },
            None => Stored::Memory(Arc::new(self.records)),
        }))
    }
}

/// Cheap to clone. It holds no [`Scratch`], so it may outlive the query that made it, and its
/// readers check no deadline.
#[derive(Clone)]
pub struct Spool(Stored);

#[derive(Clone)]
enum Stored {
    Memory(Arc<Vec<u8>>),
    File { extent: Extent, block_bytes: usize },
}

impl Spool {
    pub fn size_bytes(&self) -> u64 {
        match &self.0 {
            Stored::Memory(records) => records.len() as u64,
            Stored::File { extent, .. } => extent.bytes.end,
        }
    }

    pub fn reader(&self) -> SpoolReader {
        self.reader_at(0)
    }

    /// Starts at an offset that a [`Spooler`] or another reader gave.
    pub fn reader_at(&self, offset: u64) -> SpoolReader {
        let offset = offset.min(self.size_bytes());
        SpoolReader(match self.0.clone() {
            Stored::Memory(records) => Place::Memory { records, offset: offset as usize },
            Stored::File { mut extent, block_bytes } => {
                extent.bytes.start = offset;
                Place::File(Reader::new(extent, block_bytes))
            }
        })
    }
}

pub struct SpoolReader(Place);

enum Place {
    Memory { records: Arc<Vec<u8>>, offset: usize },
    File(Reader),
}

impl SpoolReader {
    pub fn read(&mut self) -> Result<Option<&[u8]>> {
        match &mut self.0 {
            Place::Memory { records, offset } => {
                if *offset == records.len() {
                    return Ok(None);
                }
                let (record, rest) =
                    file::unframe(&records[*offset..]).ok_or_else(file::cut_short)?;
                *offset = records.len() - rest.len();
                Ok(Some(record))
            }
            Place::File(reader) => Ok(reader.advance(&|| Ok(()))?.then(|| reader.current())),
        }
    }

    /// Where the next record starts.
    pub fn offset(&self) -> u64 {
        match &self.0 {
            Place::Memory { offset, .. } => *offset as u64,
            Place::File(reader) => reader.offset(),
        }
    }
}
