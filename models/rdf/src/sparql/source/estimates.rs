//! How many statements a pattern will match, by the dataset's samples.

use std::cell::RefCell;

use plait_core::Result;

use crate::Dataset;
use crate::sparql::row::Term;
use crate::sparql::{HashMap, IndexSet, meter};
use crate::statistics::{self, Sample, Summary};

/// Reads each sample at most once.
pub(in crate::sparql) struct Estimates {
    dataset: Dataset,
    summaries: RefCell<HashMap<Sample, Summary>>,
}

impl Estimates {
    pub fn new(dataset: &Dataset) -> Self {
        Self { dataset: dataset.clone(), summaries: RefCell::default() }
    }

    /// The samples that [`Self::matches`] needs for the same arguments.
    pub fn samples(predicate: &Term, object: Option<&Term>, is_named: bool) -> Vec<Sample> {
        let pair = object.map(|object| Sample::of_pair(predicate, object, is_named));
        Sample::of_predicate(predicate, is_named).into_iter().chain(pair).collect()
    }

    /// Reads those that are missing, all at once.
    pub fn prefetch(&self, samples: &[Sample]) -> Result<()> {
        let mut summaries = self.summaries.borrow_mut();
        let missing = samples.iter().copied().filter(|sample| !summaries.contains_key(sample));
        let missing = Vec::from_iter(IndexSet::from_iter(missing));
        if !missing.is_empty() {
            let read = meter::wait(statistics::summarize(&self.dataset, &missing))?;
            summaries.extend(missing.into_iter().zip(read));
        }
        Ok(())
    }

    /// The matches if nothing more is known, if the subject is, if the object is, and if both are.
    pub fn matches(
        &self,
        predicate: &Term,
        object: Option<&Term>,
        is_named: bool,
    ) -> Result<[f64; 4]> {
        let samples = Self::samples(predicate, object, is_named);
        self.prefetch(&samples)?;
        let summary = |index: usize| self.summaries.borrow()[&samples[index]];
        let all = summary(0).size();
        let [of_subject, of_object] = [1, 2].map(|index| summary(index).statements_for_each(all));
        // The chance that a subject which has the predicate has it with one given object.
        let chance = |of_object: f64| (of_object * of_subject / all).min(1.0);
        Ok(match object {
            None => [all, of_subject, of_object, chance(of_object)],
            Some(_) => {
                let pairs = summary(3).size_or(of_object);
                [pairs, chance(pairs), pairs, chance(pairs)]
            }
        })
    }
}
