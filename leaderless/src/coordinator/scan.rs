//! Scans: each page is a read like any other, merged and repaired. Pages share no snapshot.

use std::collections::VecDeque;

use futures::future::{BoxFuture, try_join_all};
use plait_cluster::{Direction, Range};
use plait_core::Result;
use plait_storage::Span;

use super::{Cell, Leaderless};
use crate::member::placements;
use crate::message::{Read, place};

const FIRST_PAGE_RECORDS: usize = 128;
const LARGEST_PAGE_RECORDS: usize = 4096;

pub struct Scan {
    store: Leaderless,
    direction: Direction,
    shards: Vec<Cursor>,
}

struct Cursor {
    span: Span,
    /// What has not been fetched yet.
    rest: Option<Range>,
    page_records: usize,
    cells: VecDeque<Cell>,
}

impl Leaderless {
    pub fn scan(&self, range: Range, direction: Direction) -> Scan {
        let topology = self.member.host.topology();
        let touched = placements(&topology).filter(|placement| range.touches(placement.span));
        let shards = touched.map(|placement| Cursor {
            span: placement.span,
            rest: Some(range.clone()),
            page_records: FIRST_PAGE_RECORDS,
            cells: VecDeque::new(),
        });
        Scan { store: self.clone(), direction, shards: shards.collect() }
    }
}

impl Scan {
    /// Sizes the first page for a caller that wants about this many cells.
    pub fn expecting(mut self, cells: usize) -> Self {
        let count = cells.clamp(1, LARGEST_PAGE_RECORDS);
        self.shards.iter_mut().for_each(|cursor| cursor.page_records = count);
        self
    }

    pub async fn next(&mut self) -> Result<Option<Cell>> {
        while self.shards.iter().any(Cursor::is_hungry) {
            if let Err(error) = self.fill().await
                && !self.follow_splits()
            {
                return Err(error);
            }
        }
        let heads = self.shards.iter().enumerate();
        let heads =
            heads.filter_map(|(index, cursor)| Some((cursor.cells.front()?.key.suffix(), index)));
        let first = match self.direction {
            Direction::Forward => heads.min(),
            Direction::Reverse => heads.max(),
        };
        Ok(first.map(|(_, index)| index).and_then(|index| self.shards[index].cells.pop_front()))
    }

    /// Gives what is left of a shard that has split to each of its parts, if there is such a shard.
    fn follow_splits(&mut self) -> bool {
        let (topology, mut added) = (self.store.member.host.topology(), Vec::new());
        for cursor in &mut self.shards {
            if let Some(parts) = topology.parts_of(cursor.span)
                && let Some(rest) = cursor.rest.take()
            {
                let part =
                    |span| Cursor { span, rest: Some(rest.clone()), cells: [].into(), ..*cursor };
                added.extend(parts.into_iter().map(part));
            }
        }
        let has_split = !added.is_empty();
        self.shards.append(&mut added);
        has_split
    }

    fn fill(&mut self) -> BoxFuture<'_, Result<Vec<()>>> {
        let (store, direction) = (&self.store, self.direction);
        Box::pin(try_join_all(
            self.shards.iter_mut().map(move |cursor| cursor.fill(store, direction)),
        ))
    }
}

impl Cursor {
    fn is_hungry(&self) -> bool {
        self.cells.is_empty() && self.rest.is_some()
    }

    /// A page may hold nothing but tombstones.
    async fn fill(&mut self, store: &Leaderless, direction: Direction) -> Result<()> {
        while let Some(range) = self.rest.clone().filter(|_| self.cells.is_empty()) {
            let read = Read::Scan { range: range.clone(), direction, count: self.page_records };
            let (found, _) = store.read(self.span, read).await?;
            self.page_records = LARGEST_PAGE_RECORDS.min(self.page_records * 4);
            self.rest = found.stopped_at.map(|last| direction.beyond(range, last.suffix()));
            let now = store.now();
            let cells =
                found.records.into_iter().filter_map(|(key, record)| Cell::of(key, record, now));
            let mut cells: Vec<Cell> = cells.collect();
            cells.sort_by(|left, right| place(&left.key).cmp(&place(&right.key)));
            if direction == Direction::Reverse {
                cells.reverse();
            }
            self.cells = cells.into();
        }
        Ok(())
    }
}
