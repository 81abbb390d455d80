//! Where the statements of a dataset lie. This is part of the disk format.
//!
//! A statement is stored once in each order of its kind of graph. The key is its terms in that
//! order, so a pattern is a prefix of one order, and no two statements share a key: there is no
//! dictionary and no counter for transactions to meet on.
//!
//! | Slot | Order | Partitioned by | Answers patterns that bind |
//! |---|---|---|---|
//! | 0 | SPO | subject | nothing, s, sp, spo in the default graph |
//! | 1 | POS | object | p, po |
//! | 2 | OSP | object | o, os |
//! | 3 | GSPO | subject | nothing, g, gs, gsp, gspo in the named graphs |
//! | 4 | GPOS | object | gp, gpo |
//! | 5 | OGSP | object | o, og, ogs |
//! | 6 | SPOG | subject | s, sp, spo; and so, by reading s |
//! | 7 | POSG | object | p, po |
//! | 8 | G | graph | which named graphs exist, empty ones too |
//! | 9 | | | samples: see `statistics` |
//!
//! The value holds the long terms, of which the key has only digests, in the order s, p, o, g.
//! The first order of each kind, the statement's *home*, always has them. The others have an empty
//! value where a copy would be bulky or is never read, and a reader then turns to the home.

use std::borrow::Cow;

use bytes::Bytes;
use plait_core::Result;

use crate::term::{self, EncodedQuad};

pub(crate) const SUBJECT: usize = 0;
pub(crate) const PREDICATE: usize = 1;
pub(crate) const OBJECT: usize = 2;
pub(crate) const GRAPH: usize = 3;

pub(crate) const GRAPH_NAMES_SLOT: u16 = 8;
pub(crate) const SAMPLES_SLOT: u16 = 9;

const MAX_COPIED_VALUE_BYTES: usize = 4096;
/// What a transaction counts for an entry beside its suffix and value: the space and partition.
pub(crate) const ENTRY_OVERHEAD_BYTES: usize = 18;

/// The terms of a statement, or their key parts, by position.
pub(crate) type Parts<'a> = [&'a [u8]; 4];

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Order {
    pub slot: u16,
    positions: &'static [usize],
    pub partitioned_by: usize,
}

static DEFAULT_ORDERS: [Order; 3] = [
    Order { slot: 0, positions: &[SUBJECT, PREDICATE, OBJECT], partitioned_by: SUBJECT },
    Order { slot: 1, positions: &[PREDICATE, OBJECT, SUBJECT], partitioned_by: OBJECT },
    Order { slot: 2, positions: &[OBJECT, SUBJECT, PREDICATE], partitioned_by: OBJECT },
];

static NAMED_ORDERS: [Order; 5] = [
    Order { slot: 3, positions: &[GRAPH, SUBJECT, PREDICATE, OBJECT], partitioned_by: SUBJECT },
    Order { slot: 4, positions: &[GRAPH, PREDICATE, OBJECT, SUBJECT], partitioned_by: OBJECT },
    Order { slot: 5, positions: &[OBJECT, GRAPH, SUBJECT, PREDICATE], partitioned_by: OBJECT },
    Order { slot: 6, positions: &[SUBJECT, PREDICATE, OBJECT, GRAPH], partitioned_by: SUBJECT },
    Order { slot: 7, positions: &[PREDICATE, OBJECT, SUBJECT, GRAPH], partitioned_by: OBJECT },
];

/// The orders of the graph with this encoding; the first is the home.
pub(crate) fn orders(graph: &[u8]) -> &'static [Order] {
    if graph.is_empty() { &DEFAULT_ORDERS } else { &NAMED_ORDERS }
}

/// The homes are the slots that the change feed reads.
pub(crate) fn home_at(slot: u16) -> Result<&'static Order> {
    let mut homes = [&DEFAULT_ORDERS[0], &NAMED_ORDERS[0]].into_iter();
    homes.find(|home| home.slot == slot).ok_or_else(term::malformed)
}

impl Order {
    /// The order whose keys start with the most of the positions that are `bound`.
    pub fn best(bound: [bool; 4], graph: Option<&[u8]>) -> &'static Self {
        let candidates = graph.map_or(&NAMED_ORDERS[..], orders);
        // A subject has few statements, an object may have millions: the subject wins a tie.
        let rank = |order: &&Self| (order.leading(bound).len(), order.partitioned_by == SUBJECT);
        candidates.iter().rev().max_by_key(rank).expect("every graph has orders")
    }

    /// The bound positions with which its keys start.
    pub fn leading(&self, bound: [bool; 4]) -> &'static [usize] {
        &self.positions[..self.positions.iter().take_while(|&&position| bound[position]).count()]
    }

    /// What a key's suffix is made of.
    pub fn pieces<'a>(&self, key_parts: Parts<'a>) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.positions.iter().map(move |&position| key_parts[position])
    }

    pub fn split<'a>(&self, mut suffix: &'a [u8]) -> Result<Parts<'a>> {
        let mut key_parts = Parts::default();
        for &position in self.positions {
            key_parts[position] = term::take(&mut suffix)?;
        }
        Ok(key_parts)
    }

    /// What this order keeps of `long_terms`.
    pub fn value(&self, quad: &EncodedQuad, long_terms: &Bytes) -> Bytes {
        let is_home = *self == orders(&quad.0[GRAPH])[0];
        // Only patterns that bind the object use an order that starts with it.
        let known_to_reader = self.positions[0] == OBJECT && *long_terms == quad.0[OBJECT];
        if is_home || (long_terms.len() <= MAX_COPIED_VALUE_BYTES && !known_to_reader) {
            return long_terms.clone();
        }
        Bytes::new()
    }
}

impl EncodedQuad {
    /// About what storing the statement adds to a transaction.
    pub fn written_bytes(&self) -> usize {
        let long = self.0.iter().filter(|term| term::is_long(term));
        let long_bytes: usize = long.clone().map(Vec::len).sum();
        let key_bytes = self.size_bytes() - long_bytes + long.count() * (1 + term::DIGEST_BYTES);
        let orders = orders(&self.0[GRAPH]).len();
        let copies = if long_bytes <= MAX_COPIED_VALUE_BYTES { orders } else { 1 };
        orders * (key_bytes + ENTRY_OVERHEAD_BYTES) + copies * long_bytes
    }
}

pub(crate) fn key_parts(quad: &EncodedQuad) -> [Cow<'_, [u8]>; 4] {
    quad.0.each_ref().map(|term| term::key_part(term))
}

pub(crate) fn long_terms(quad: &EncodedQuad) -> Bytes {
    let long: Vec<_> =
        quad.0.iter().map(Vec::as_slice).filter(|term| term::is_long(term)).collect();
    long.concat().into()
}

/// The prefix of one order that holds every match of a pattern.
#[derive(Debug)]
pub(crate) struct Lookup {
    pub order: &'static Order,
    pub prefix: Vec<u8>,
    /// The bound terms and their key parts.
    bound: [Option<(Vec<u8>, Vec<u8>)>; 4],
}

impl Lookup {
    /// An unbound graph stands for every named graph.
    pub fn new(terms: [Option<&[u8]>; 4]) -> Self {
        let bound = terms.map(|term| Some((term?.to_vec(), term::key_part(term?).into_owned())));
        let is_bound = terms.map(|term| term.is_some());
        let order = Order::best(is_bound, terms[GRAPH]);
        let leading = order.leading(is_bound).iter().flat_map(|&position| &bound[position]);
        let prefix = leading.flat_map(|(_, key_part)| key_part).copied().collect();
        Self { order, prefix, bound }
    }

    /// The partition key of all matches, if they share one.
    pub fn partition_key(&self) -> Option<&[u8]> {
        Some(&self.bound[self.order.partitioned_by].as_ref()?.1)
    }

    /// Whether the prefix is a whole key.
    pub fn is_point(&self) -> bool {
        self.bound.iter().all(Option::is_some)
    }

    pub fn matches(&self, key_parts: Parts<'_>) -> bool {
        let mut pairs = self.bound.iter().zip(key_parts);
        pairs.all(|(bound, part)| bound.as_ref().is_none_or(|(_, wanted)| wanted == part))
    }

    /// The statement of a matching entry, or `None` if it takes the value of its home.
    pub fn quad(&self, key_parts: Parts<'_>, mut value: &[u8]) -> Result<Option<EncodedQuad>> {
        let mut terms = key_parts;
        for (term, bound) in terms.iter_mut().zip(&self.bound) {
            if term::is_digest(term) {
                *term = match bound {
                    _ if !value.is_empty() => term::take(&mut value)?,
                    Some((known, _)) => known,
                    None => return Ok(None),
                };
            }
        }
        Ok(Some(EncodedQuad(terms.map(<[u8]>::to_vec))))
    }
}

#[cfg(test)]
mod tests {
    use oxrdf::{GraphName, Quad};
    use plait_core::Limits;
    use proptest::prelude::*;

    use super::*;
    use crate::term::tests::{any_term, iri};

    fn any_quad() -> impl Strategy<Value = EncodedQuad> {
        (iri(), iri(), any_term(), prop::option::of(iri())).prop_map(|(s, p, o, graph)| {
            let quad = Quad::new(s, p, o, graph.map_or(GraphName::DefaultGraph, Into::into));
            EncodedQuad::new(quad.as_ref(), &Limits::default()).unwrap()
        })
    }

    fn pattern(quad: &EncodedQuad, mask: u8) -> [Option<&[u8]>; 4] {
        std::array::from_fn(|position| {
            let term = quad.0[position].as_slice();
            (mask & (1 << position) != 0 || term.is_empty()).then_some(term)
        })
    }

    proptest! {
        #[test]
        fn every_pattern_finds_its_statement_in_one_range(quad in any_quad(), mask in 0..16u8) {
            let terms = pattern(&quad, mask);
            let lookup = Lookup::new(terms);
            let parts = key_parts(&quad);
            let parts = parts.each_ref().map(|part| &**part);
            let suffix = Vec::from_iter(lookup.order.pieces(parts)).concat();
            prop_assert!(suffix.starts_with(&lookup.prefix));
            prop_assert_eq!(lookup.order.split(&suffix).unwrap(), parts);
            prop_assert!(lookup.matches(parts));

            let one_partition = terms[SUBJECT].or(terms[OBJECT]).is_some();
            let partition_key = one_partition.then_some(parts[lookup.order.partitioned_by]);
            prop_assert_eq!(lookup.partition_key(), partition_key);
            if terms.map(|term| term.is_some()) != [true, false, true, false] {
                let bound = terms.iter().zip(parts).filter(|(term, _)| term.is_some());
                let bound_bytes: usize = bound.map(|(_, part)| part.len()).sum();
                prop_assert_eq!(lookup.prefix.len(), bound_bytes);
            }

            let long = long_terms(&quad);
            let near = lookup.quad(parts, &lookup.order.value(&quad, &long)).unwrap();
            prop_assert!(near.is_some() || long.len() > MAX_COPIED_VALUE_BYTES);
            prop_assert_eq!(near.or_else(|| lookup.quad(parts, &long).unwrap()), Some(quad));
        }

        #[test]
        fn a_pattern_matches_nothing_else(quad in any_quad(), other in any_quad(), mask in 0..16u8) {
            let terms = pattern(&quad, mask);
            let mut pairs = terms.iter().zip(&other.0);
            let expected = pairs.all(|(term, other)| term.is_none_or(|term| term == other));
            let parts = key_parts(&other);
            let matched = Lookup::new(terms).matches(parts.each_ref().map(|part| &**part));
            prop_assert_eq!(matched, expected);
        }
    }
}
