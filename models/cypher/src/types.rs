//! What is known of a value before a statement runs.

use std::fmt;

/// The kinds that a value may have, and if it is a list, those of its elements. Any value may also
/// be null, so the type of `null` itself has no kinds and fits everywhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Type {
    kinds: u16,
    elements: u16,
}

const NAMES: [&str; 10] = [
    "Boolean",
    "Integer",
    "Float",
    "String",
    "List",
    "Map",
    "Node",
    "Relationship",
    "Path",
    "Temporal",
];

impl Type {
    pub const NULL: Self = Self::of(0);
    pub const BOOLEAN: Self = Self::of(1);
    pub const INTEGER: Self = Self::of(1 << 1);
    pub const FLOAT: Self = Self::of(1 << 2);
    pub const STRING: Self = Self::of(1 << 3);
    pub const LIST: Self = Self { kinds: 1 << 4, elements: u16::MAX };
    pub const MAP: Self = Self::of(1 << 5);
    pub const NODE: Self = Self::of(1 << 6);
    pub const EDGE: Self = Self::of(1 << 7);
    pub const PATH: Self = Self::of(1 << 8);
    /// A date, a time or a duration.
    pub const TEMPORAL: Self = Self::of(1 << 9);
    pub const ANY: Self = Self { kinds: u16::MAX, elements: u16::MAX };
    pub const NUMBER: Self = Self::INTEGER.or(Self::FLOAT);
    pub const ENTITY: Self = Self::NODE.or(Self::EDGE);
    pub const KEYED: Self = Self::ENTITY.or(Self::MAP);

    const fn of(kinds: u16) -> Self {
        Self { kinds, elements: 0 }
    }

    pub const fn or(self, other: Self) -> Self {
        Self { kinds: self.kinds | other.kinds, elements: self.elements | other.elements }
    }

    pub const fn list(self) -> Self {
        Self { kinds: Self::LIST.kinds, elements: self.kinds }
    }

    /// What iterating gives. A value that is no list counts as a list of itself.
    pub fn element(self) -> Self {
        Self { kinds: self.elements | self.kinds & !Self::LIST.kinds, ..Self::ANY }
    }

    pub fn may_be(self, other: Self) -> bool {
        self.kinds == 0 || self.kinds & other.kinds != 0
    }

    pub fn is(self, other: Self) -> bool {
        self.kinds != 0 && self.kinds & !other.kinds == 0
    }
}

impl fmt::Display for Type {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = NAMES.iter().enumerate().filter(|(bit, _)| self.kinds >> bit & 1 == 1);
        formatter.write_str(&names.map(|(_, name)| *name).collect::<Vec<_>>().join(" or "))
    }
}
