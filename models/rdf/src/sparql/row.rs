//! Terms and rows as a running query holds them. Both count their memory with the meter.

use std::ops::{Deref, DerefMut};
use std::rc::Rc;

use oxrdf::TermRef;
use plait_core::{Error, Result};

use super::meter;
use crate::term;

/// What the allocator and the reference counts add to the bytes of a term.
const TERM_OVERHEAD_BYTES: usize = 32;

/// A term as it is stored, so equal terms have equal bytes. Cheap to clone.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Term(Rc<[u8]>);

impl Term {
    pub fn new(encoded: &[u8]) -> Self {
        meter::hold(encoded.len() + TERM_OVERHEAD_BYTES);
        Self(encoded.into())
    }

    pub fn of<'a>(term: impl Into<TermRef<'a>>) -> Self {
        Self::new(&term::encode(term.into()))
    }

    /// Stands where a named graph has its name.
    pub fn default_graph() -> Self {
        Self::new(&[])
    }

    pub fn decode(&self) -> Result<oxrdf::Term> {
        meter::work(self.len())?;
        term::decode(self)
    }

    /// The memory that it keeps alive.
    pub fn size_bytes(&self) -> usize {
        self.len() + TERM_OVERHEAD_BYTES
    }
}

impl Deref for Term {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Term {
    fn drop(&mut self) {
        if Rc::strong_count(&self.0) == 1 {
            meter::release(self.size_bytes());
        }
    }
}

/// A variable's place in every row of its query.
pub(super) type Slot = usize;

/// One solution.
pub(super) struct Row {
    /// Which row of a batch it extends. That lets one batch run through the inside of an OPTIONAL,
    /// an EXISTS or a subquery as if each of its rows ran alone.
    pub origin: usize,
    terms: Box<[Option<Term>]>,
}

impl Row {
    pub fn empty(width: usize) -> Self {
        Self::new(0, vec![None; width].into())
    }

    fn new(origin: usize, terms: Box<[Option<Term>]>) -> Self {
        meter::hold(Self::size_bytes(terms.len()));
        Self { origin, terms }
    }

    /// With its share of the list that holds it.
    pub fn size_bytes(width: usize) -> usize {
        2 * size_of::<Self>() + width * size_of::<Option<Term>>()
    }

    /// False if the slot has another term.
    #[must_use]
    pub fn bind(&mut self, slot: Slot, term: &Term) -> bool {
        match &mut self.terms[slot] {
            Some(present) => present == term,
            empty => {
                *empty = Some(term.clone());
                true
            }
        }
    }

    pub fn terms_at(&self, slots: &[Slot]) -> Vec<Option<Term>> {
        slots.iter().map(|&slot| self[slot].clone()).collect()
    }
}

impl Clone for Row {
    fn clone(&self) -> Self {
        Self::new(self.origin, self.terms.clone())
    }
}

impl Drop for Row {
    fn drop(&mut self) {
        meter::release(Self::size_bytes(self.terms.len()));
    }
}

impl Deref for Row {
    type Target = [Option<Term>];

    fn deref(&self) -> &Self::Target {
        &self.terms
    }
}

impl DerefMut for Row {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.terms
    }
}

/// Why a producer of rows or statements is to give no more.
pub(super) enum Stop {
    /// The step that says so also catches it.
    Enough,
    Failed(Box<Error>),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error.into())
    }
}

pub(super) type Flow = Result<(), Stop>;

/// For the consumer that may have said [`Stop::Enough`].
pub(super) fn finished(flow: Flow) -> Result<()> {
    match flow {
        Ok(()) | Err(Stop::Enough) => Ok(()),
        Err(Stop::Failed(error)) => Err(*error),
    }
}
