//! ORDER BY. Under a LIMIT it keeps little more than the rows that will be used.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use super::{Demand, Runner, Sink};
use crate::sparql::expression::Rank;
use crate::sparql::meter::{self, Charge};
use crate::sparql::plan::Sorting;
use crate::sparql::row::{Flow, Row, finished};

/// One call of the sort cannot be interrupted, so it gets no more rows than this.
const RUN_ROWS: usize = 32_768;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Ascending(Rank),
    Descending(Reverse<Rank>),
}

/// Ordered by its keys, and then by its arrival.
struct Ranked {
    keys: Box<[Key]>,
    arrival: usize,
    row: Row,
    _charge: Charge,
}

impl Ord for Ranked {
    fn cmp(&self, other: &Self) -> Ordering {
        self.keys.cmp(&other.keys).then(self.arrival.cmp(&other.arrival))
    }
}

impl PartialOrd for Ranked {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Ranked {
    fn eq(&self, other: &Self) -> bool {
        self.arrival == other.arrival
    }
}

impl Eq for Ranked {}

impl Runner<'_> {
    pub(super) fn sort(&self, sorting: &Sorting, seeds: Vec<Row>, sink: Sink<'_>) -> Flow {
        // With a limit, each origin has a heap whose top is the worst row that is kept.
        let mut best: Vec<BinaryHeap<Ranked>> = seeds.iter().map(|_| BinaryHeap::new()).collect();
        let (mut all, mut arrival) = (Vec::new(), 0);
        finished(self.steps(&sorting.inner, seeds, Demand::ALL, &mut |row| {
            let mut keys = Vec::with_capacity(sorting.keys.len());
            for (key, descends) in &sorting.keys {
                let rank = Rank::of(key.evaluate(&row, self.environment)?);
                keys.push(if *descends {
                    Key::Descending(Reverse(rank))
                } else {
                    Key::Ascending(rank)
                });
            }
            let mut charge = Charge::default();
            charge.add(2 * size_of::<Ranked>() + size_of_val(&keys[..]))?;
            let (kept, keys) = (&mut best[row.origin], keys.into());
            let ranked = Ranked { keys, arrival, row, _charge: charge };
            arrival += 1;
            match sorting.top {
                None => all.push(ranked),
                Some(top) if kept.len() < top => kept.push(ranked),
                Some(_) => {
                    if let Some(mut worst) = kept.peek_mut().filter(|worst| ranked < **worst) {
                        *worst = ranked;
                    }
                }
            }
            Ok(())
        }))?;
        all.extend(best.into_iter().flat_map(BinaryHeap::into_vec));

        // Each run is sorted backwards, so that it gives its rows from its end.
        let (mut runs, mut heads) = (Vec::new(), BinaryHeap::new());
        while !all.is_empty() {
            meter::check()?;
            let mut run = all.split_off(all.len().saturating_sub(RUN_ROWS));
            run.sort_unstable_by(|left, right| right.cmp(left));
            heads.extend(run.pop().map(|head| Reverse((head, runs.len()))));
            runs.push(run);
        }
        while let Some(Reverse((head, run))) = heads.pop() {
            heads.extend(runs[run].pop().map(|next| Reverse((next, run))));
            sink(head.row)?;
        }
        Ok(())
    }
}
