//! A token as it is stored. Its secret is not: only a digest of it.
//!
//! | Key in `Space::TOKENS` | Value |
//! |---|---|
//! | `d`, the digest | the [`Token`], so that a request costs one lookup |
//! | `n`, the name | the digest |

use std::fmt;

use plait_core::{Error, Result};
use plait_storage::{Key, Range, Space};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use super::Grant;

/// The name of the token that `PLAIT_ADMIN_TOKEN` gives.
pub const FIRST_TOKEN: &str = "admin";
/// Lets secret scanners, and people, tell what they have found.
const SECRET_PREFIX: &str = "plait_";

/// A fast hash is enough for 256 random bits, which no one can guess at any speed.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest(pub(crate) [u8; 32]);

impl Digest {
    pub fn of(secret: &[u8]) -> Self {
        Self(hash(&[b"plait token ", secret]))
    }

    pub(crate) fn key(&self) -> Key {
        Space::TOKENS.key(&[], &[b"d", &self.0[..]].concat())
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Digest(..)")
    }
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Token {
    pub name: String,
    pub grants: Vec<Grant>,
    pub(crate) digest: Digest,
    /// Marks the token's transactions. Its holder does not know it, and so cannot mark another's.
    pub(super) sealing_key: [u8; 32],
}

impl Token {
    /// Returns it with its secret.
    pub fn generate(name: String, grants: Vec<Grant>) -> Result<(Self, String)> {
        let digits = random()?.map(|byte| format!("{byte:02x}")).concat();
        let secret = format!("{SECRET_PREFIX}{digits}");
        let digest = Digest::of(secret.as_bytes());
        Ok((Self { name, grants, digest, sealing_key: random()? }, secret))
    }

    /// The same on every node that has this secret.
    pub(crate) fn first(digest: Digest) -> Self {
        let sealing_key = hash(&[b"plait sealing key ", &digest.0]);
        Self { name: FIRST_TOKEN.into(), grants: vec![Grant::EVERYTHING], digest, sealing_key }
    }

    pub(super) fn nobody() -> Self {
        Self { name: String::new(), grants: Vec::new(), ..Self::first(Digest([0; 32])) }
    }

    pub fn is_admin(&self) -> bool {
        self.grants.contains(&Grant::EVERYTHING)
    }

    pub(crate) fn name_key(name: &str) -> Key {
        Space::TOKENS.key(&[], &[b"n", name.as_bytes()].concat())
    }

    pub(crate) fn names() -> Range {
        Space::TOKENS.all().prefix(b"n")
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Token").field("name", &self.name).finish_non_exhaustive()
    }
}

pub(super) fn hash(parts: &[&[u8]]) -> [u8; 32] {
    parts.iter().fold(Sha256::new(), Sha256::chain_update).finalize().into()
}

fn random() -> Result<[u8; 32]> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes)
        .map_err(|error| Error::internal(format!("the system gives no randomness: {error}")))?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::encode;
    use crate::{Kind, Level, Names};

    #[test]
    fn a_token_is_that_of_format_1() {
        let (kind, names) = (Some(Kind(b't')), Names::Exactly("n".into()));
        let grant = Grant { level: Level::Write, kind, names, family: Some("f".into()) };
        let (grants, digest) = (vec![grant, Grant::EVERYTHING], Digest([7; 32]));
        let token = Token { name: "a".into(), grants, digest, sealing_key: [8; 32] };
        let head = b"\x01a\x02\x01\x01t\x00\x01n\x01\x01f\x02\x00\x01\x00\x00";
        assert_eq!(encode(&token), [&head[..], &[7; 32], &[8; 32]].concat());
        assert_eq!(Digest::of(b"secret").0[..4], [0xe9, 0xa0, 0x61, 0x3c]);
    }

    #[test]
    fn the_secret_is_neither_stored_nor_shown() {
        let (token, secret) = Token::generate("a".into(), Vec::new()).unwrap();
        assert!(!String::from_utf8_lossy(&encode(&token)).contains(&secret[6..]));
        assert_eq!(
            format!("{token:?} {:?}", token.digest),
            r#"Token { name: "a", .. } Digest(..)"#
        );
        assert_ne!(Token::generate("a".into(), Vec::new()).unwrap().1, secret);
    }
}
