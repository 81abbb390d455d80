//! On whose behalf work is done.

use std::sync::Arc;

use plait_core::{Error, Result};
use xxhash_rust::xxh3::xxh3_128;

use super::token::hash;
use super::{Level, Token};
use crate::Kind;
use crate::codec::encode;

/// The default is the server itself, which may do anything. Cheap to clone.
#[derive(Clone, Debug, Default)]
pub struct Caller {
    /// `None` for the server, and for everyone in a cluster without tokens.
    pub(crate) token: Option<Arc<Token>>,
    /// The version of the catalog that let it in, unless no later one could say otherwise.
    pub(crate) admitted_at: Option<u64>,
}

impl Caller {
    /// For a request that was not asked for a token. It may do nothing.
    pub fn nobody() -> Self {
        Self { token: Some(Token::nobody().into()), admitted_at: None }
    }

    /// The name of its token.
    pub fn name(&self) -> Option<&str> {
        self.token.as_ref().map(|token| token.name.as_str())
    }

    /// Whether it may do anything.
    pub fn is_admin(&self) -> bool {
        self.token.as_ref().is_none_or(|token| token.is_admin())
    }

    /// Whether it has `level` on the object, or on some family of it.
    pub fn allows_part(&self, kind: Kind, name: &str, level: Level) -> bool {
        self.token.as_ref().is_none_or(|token| {
            token.grants.iter().any(|grant| grant.level >= level && grant.touches(kind, name))
        })
    }

    pub fn require(&self, kind: Kind, name: &str, level: Level) -> Result<()> {
        self.require_family(kind, name, None, level)
    }

    pub fn require_part(&self, kind: Kind, name: &str, level: Level) -> Result<()> {
        match self.allows_part(kind, name, level) {
            true => Ok(()),
            false => self.require(kind, name, level),
        }
    }

    /// `None` stands for all families.
    pub fn require_family(
        &self,
        kind: Kind,
        name: &str,
        family: Option<&str>,
        level: Level,
    ) -> Result<()> {
        if self.covers(kind, name, family, level) {
            return Ok(());
        }
        let object = format!("the {} {name:?}", noun(kind));
        Err(self.lacks(&match family {
            Some(family) => format!("{level} on the family {family:?} of {object}"),
            None if self.allows_part(kind, name, level) => {
                format!("{level} on all of {object}: the request must keep to a named family")
            }
            None => format!("{level} on {object}"),
        }))
    }

    pub fn require_admin(&self) -> Result<()> {
        if self.is_admin() { Ok(()) } else { Err(self.lacks("admin on everything")) }
    }

    /// Differs from token to token, and with their grants. What is kept for one caller, to be
    /// given to it again without a check, goes under this.
    pub fn fingerprint(&self) -> u128 {
        self.token.as_ref().map_or(0, |token| xxh3_128(&encode(token)))
    }

    /// A mark on `message` that only this token gets; zero without one.
    pub(crate) fn seal(&self, message: &[u8; 8]) -> u64 {
        self.token.as_ref().map_or(0, |token| {
            let digest = hash(&[&token.sealing_key, message]);
            u64::from_be_bytes(std::array::from_fn(|index| digest[index])).max(1)
        })
    }

    fn covers(&self, kind: Kind, name: &str, family: Option<&str>, level: Level) -> bool {
        self.token.as_ref().is_none_or(|token| {
            let mut grants = token.grants.iter();
            grants.any(|grant| grant.level >= level && grant.covers(kind, name, family))
        })
    }

    fn lacks(&self, what: &str) -> Error {
        Error::forbidden(format!("the token {:?} lacks {what}", self.name().unwrap_or_default()))
    }
}

fn noun(kind: Kind) -> &'static str {
    match kind.0 {
        b'c' => "collection",
        b't' => "table",
        b'g' => "graph",
        b'r' => "dataset",
        _ => "object",
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{Grant, Names};

    const LEVELS: [Level; 3] = [Level::Read, Level::Write, Level::Admin];

    fn holding(grants: Vec<Grant>) -> Caller {
        Caller { token: Some(Token { grants, ..Token::nobody() }.into()), admitted_at: None }
    }

    prop_compose! {
        fn grant()(
            level in 0..3usize,
            kind in prop::option::of(0..2u8),
            text in "[ab]{0,2}",
            is_prefix: bool,
            family in prop::option::of("[fg]"),
        ) -> Grant {
            let names = if is_prefix { Names::StartingWith(text) } else { Names::Exactly(text) };
            Grant { level: LEVELS[level], kind: kind.map(Kind), names, family }
        }
    }

    proptest! {
        #[test]
        fn grants_add_up_and_each_level_includes_the_lower(
            grants in prop::collection::vec(grant(), 0..4),
            name in "[ab]{1,3}",
            family in prop::option::of("[fg]"),
        ) {
            let may = |caller: &Caller, family, level| {
                caller.require_family(Kind(0), &name, family, level).is_ok()
            };
            let (all, family) = (holding(grants.clone()), family.as_deref());
            for level in LEVELS {
                let by_one = |grant: &Grant| may(&holding(vec![grant.clone()]), family, level);
                prop_assert_eq!(may(&all, family, level), grants.iter().any(by_one));
                prop_assert!(may(&all, None, level) <= may(&all, family, level));
                prop_assert!(may(&all, family, level) <= may(&all, family, Level::Read));
                prop_assert!(may(&all, family, level) <= all.allows_part(Kind(0), &name, level));
                prop_assert!(!may(&Caller::nobody(), family, level));
            }
        }
    }
}
