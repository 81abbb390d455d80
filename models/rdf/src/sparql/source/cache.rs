//! Answers probes from memory where that is cheaper than asking the shards. A query reads one
//! snapshot, so nothing here can go stale.
//!
//! - A probe that comes a second time has its matches kept.
//! - Probes that differ only in their subject or object are a *family*. Once looking them up has
//!   cost, or is expected to cost, as much as reading all that the family can match, that is read
//!   into a hash table. So a lookup join turns into a hash join, and a deep path into a few calls.
//!
//! It holds at most a quarter of the query's memory, and gives that back when the query needs it.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::rc::Rc;

use plait_core::Result;

use super::{Estimates, Found, Probe, Quad, Want, can_match, stored};
use crate::Dataset;
use crate::layout::{GRAPH, OBJECT, PREDICATE, SUBJECT};
use crate::sparql::grouped::Grouped;
use crate::sparql::meter::{self, Charge};
use crate::sparql::row::{Flow, Stop, Term, finished};
use crate::sparql::{HashMap, HashSet};

/// Costs, in records of a long scan.
const LOOKUP_COST: usize = 6;
const CALL_COST: usize = 200;
/// Below this a family is never read whole, so a small transaction conflicts only over what it
/// asked for.
const MIN_FAMILY_COST: usize = 1500;
/// What an entry of a map takes, with its share of the empty ones.
const ENTRY_BYTES: usize = 160;
const TYPICAL_STATEMENT_BYTES: f64 = 256.0;

pub(super) struct Cache {
    dataset: Dataset,
    contents: RefCell<Contents>,
}

#[derive(Default)]
struct Contents {
    /// The hashes of the probes that have been asked.
    asked: HashSet<u64>,
    matches: HashMap<Probe, Rc<[Quad]>>,
    families: HashMap<Family, Progress>,
    charge: Charge,
    /// Terms count themselves with the meter, but belong to the cache's share too.
    term_bytes: usize,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Family {
    /// What its probes have in common.
    common: Probe,
    /// Whether each binds a subject of its own, and an object.
    varies: [bool; 2],
}

enum Progress {
    LookedUp { cost: usize },
    Read(Rc<Table>),
    TooLarge,
}

type Ends = [Option<Term>; 2];

struct Table {
    quads: Vec<Quad>,
    by_ends: Grouped<Ends>,
}

impl Family {
    fn of(probe: &Probe, share_object: bool) -> Option<Self> {
        let [subject, predicate, object, graph] = probe;
        let common_object = object.clone().filter(|_| share_object && subject.is_some());
        let varies = [subject.is_some(), object.is_some() && common_object.is_none()];
        let common = [None, Some(predicate.clone()?), common_object, graph.clone()];
        (varies != [false; 2]).then_some(Self { common, varies })
    }

    fn ends(&self, terms: [Option<&Term>; 2]) -> Ends {
        [0, 1].map(|end| terms[end].filter(|_| self.varies[end]).cloned())
    }
}

fn budget_bytes() -> usize {
    meter::max_bytes() / 4
}

/// The free positions, whose terms the quad most likely shares with no other.
fn own_term_bytes(quad: &Quad, probe: &Probe) -> usize {
    (0..4).filter(|&at| probe[at].is_none()).map(|at| quad[at].size_bytes()).sum()
}

impl Contents {
    fn size_bytes(&self) -> usize {
        self.charge.size_bytes() + self.term_bytes
    }
}

impl Cache {
    pub fn new(dataset: &Dataset) -> Self {
        Self { dataset: dataset.clone(), contents: RefCell::default() }
    }

    pub fn find(
        &self,
        estimates: &Estimates,
        probes: &[&Probe],
        want: Want,
        found: Found<'_>,
    ) -> Flow {
        let size_bytes = self.contents.borrow().size_bytes();
        if size_bytes > budget_bytes() || meter::held_bytes() > 3 * budget_bytes() {
            self.contents.take();
        }
        let share_object = probes.iter().all(|probe| probe[OBJECT] == probes[0][OBJECT]);
        let families = Grouped::from_iter(probes.iter().map(|one| Family::of(one, share_object)));
        let mut missing = Vec::new();
        for (group, family) in families.keys().iter().enumerate() {
            let numbers = families.members(group).filter(|&number| can_match(probes[number]));
            let table = match family {
                Some(family) => {
                    let count = numbers.clone().count();
                    let expected = if let Want::All(all) = want { all } else { 0 };
                    self.table(estimates, family, count, expected * count / probes.len())?
                }
                None => None,
            };
            let Some((family, table)) = family.as_ref().zip(table) else {
                missing.extend(numbers);
                continue;
            };
            for number in numbers {
                let ends = family.ends([SUBJECT, OBJECT].map(|at| probes[number][at].as_ref()));
                let mut matches = table.by_ends.get(&ends);
                matches.try_for_each(|index| found(number, &table.quads[index]))?;
            }
        }
        self.look_up(probes, missing, want, found)
    }

    /// Counts `count` more probes of the family, and gives all its matches if they are worth it.
    fn table(
        &self,
        estimates: &Estimates,
        family: &Family,
        count: usize,
        expected: usize,
    ) -> Result<Option<Rc<Table>>> {
        let contents = &mut *self.contents.borrow_mut();
        let spent = match contents.families.get(family) {
            Some(Progress::Read(table)) => return Ok(Some(table.clone())),
            Some(Progress::TooLarge) => return Ok(None),
            Some(Progress::LookedUp { cost }) => *cost,
            None => contents.charge.add(ENTRY_BYTES).map(|()| 0)?,
        };
        let cost = spent + CALL_COST + count * LOOKUP_COST;
        let mut progress = Progress::LookedUp { cost };
        if let (MIN_FAMILY_COST.., Some(predicate)) = (cost, &family.common[PREDICATE]) {
            let is_named = family.common[GRAPH].as_ref().is_none_or(|graph| !graph.is_empty());
            let [size, ..] =
                estimates.matches(predicate, family.common[OBJECT].as_ref(), is_named)?;
            let room_bytes = budget_bytes().saturating_sub(contents.size_bytes());
            if size * TYPICAL_STATEMENT_BYTES > room_bytes as f64 {
                progress = Progress::TooLarge;
            } else if size <= cost.max(expected * LOOKUP_COST) as f64 {
                progress = self.read_family(family, contents)?;
            }
        }
        let table = if let Progress::Read(table) = &progress { Some(table.clone()) } else { None };
        contents.families.insert(family.clone(), progress);
        Ok(table)
    }

    fn read_family(&self, family: &Family, contents: &mut Contents) -> Result<Progress> {
        let room_bytes = budget_bytes().saturating_sub(contents.size_bytes());
        let (mut quads, mut table_bytes, mut term_bytes) = (Vec::new(), 0, 0);
        let read =
            stored::read(&self.dataset, &[&family.common], &[0], Want::All(1), &mut |_, quad| {
                table_bytes += size_of::<Quad>() + Grouped::<Ends>::MEMBER_BYTES;
                term_bytes += own_term_bytes(quad, &family.common);
                quads.push(quad.clone());
                if table_bytes + term_bytes > room_bytes { Err(Stop::Enough) } else { Ok(()) }
            });
        if matches!(read, Err(Stop::Enough)) {
            return Ok(Progress::TooLarge);
        }
        finished(read)?;
        contents.charge.add(table_bytes)?;
        contents.term_bytes += term_bytes;
        let ends = |quad: &Quad| family.ends([Some(&quad[SUBJECT]), Some(&quad[OBJECT])]);
        Ok(Progress::Read(Table { by_ends: quads.iter().map(ends).collect(), quads }.into()))
    }

    fn look_up(
        &self,
        probes: &[&Probe],
        numbers: Vec<usize>,
        want: Want,
        found: Found<'_>,
    ) -> Flow {
        let (mut kept, mut missing) = (Vec::new(), Vec::new());
        let mut repeated: HashMap<usize, Vec<Quad>> = HashMap::default();
        {
            let contents = &mut *self.contents.borrow_mut();
            for number in numbers {
                let hash = contents.asked.hasher().hash_one(probes[number]);
                if contents.asked.insert(hash) {
                    contents.charge.add(2 * size_of_val(&hash))?;
                } else if let Some(matches) = contents.matches.get(probes[number]) {
                    kept.push((number, matches.clone()));
                    continue;
                } else if want != Want::Any {
                    repeated.insert(number, Vec::new());
                }
                missing.push(number);
            }
        }
        for (number, matches) in kept {
            matches.iter().try_for_each(|quad| found(number, quad))?;
        }
        let mut size_bytes = 0;
        stored::read(&self.dataset, probes, &missing, want, &mut |number, quad| {
            if let Some(matches) = repeated.get_mut(&number) {
                matches.push(quad.clone());
                size_bytes += size_of::<Quad>() + own_term_bytes(quad, probes[number]);
                if size_bytes > budget_bytes() / 2 {
                    repeated.clear();
                }
            }
            found(number, quad)
        })?;
        let contents = &mut *self.contents.borrow_mut();
        for (number, matches) in repeated {
            let probe = probes[number];
            let terms = matches.iter().map(|quad| own_term_bytes(quad, probe));
            contents.term_bytes +=
                terms.chain(probe.iter().flatten().map(|term| term.len())).sum::<usize>();
            contents.charge.add(ENTRY_BYTES + size_of_val(&matches[..]))?;
            contents.matches.insert(probe.clone(), matches.into());
        }
        Ok(())
    }
}
