//! Reading and changing the cluster's tokens.

use futures::future::BoxFuture;
use plait_core::{Error, Result};
use plait_storage::Direction;

use super::Transaction;
use crate::access::{Digest, Token};
use crate::codec::{decode, encode};

const TOKENS_PER_PAGE: usize = 256;

impl Transaction {
    pub fn token<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<Option<Token>>> {
        Box::pin(async move {
            self.caller().require_admin()?;
            self.limits().check_key("the token's name", name.len())?;
            let Some(entry) = self.guarded().get(&Token::name_key(name)).await? else {
                return Ok(None);
            };
            Ok(self.tokens_with(&[decode(&entry.value)?]).await?.pop())
        })
    }

    /// In the byte order of their names.
    pub fn tokens<'a>(&'a self, after: &'a str, limit: usize) -> BoxFuture<'a, Result<Vec<Token>>> {
        Box::pin(async move {
            self.caller().require_admin()?;
            let range = Token::names().after(Token::name_key(after).suffix());
            let (mut scan, mut digests) = (self.scan(range, Direction::Forward), Vec::new());
            while digests.len() < limit
                && let Some(entry) = scan.next().await?
            {
                digests.push(decode(&entry.value)?);
            }
            self.tokens_with(&digests).await
        })
    }

    /// Stores it in place of the token of that name, if there is one.
    pub fn put_token<'a>(&'a self, token: &'a Token) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            match self.token(&token.name).await? {
                Some(before) if before == *token => return Ok(()),
                Some(before) => self.erase_token(&before, token.is_admin()).await?,
                None => {}
            }
            // An issued secret may be given as `PLAIT_ADMIN_TOKEN`, and one secret is one token.
            if let Some(entry) = self.guarded().get(&token.digest.key()).await? {
                self.delete(Token::name_key(&decode::<Token>(&entry.value)?.name))?;
            }
            self.0.progress.lock().announces = true;
            self.put(Token::name_key(&token.name), encode(&token.digest).into())?;
            self.put(token.digest.key(), encode(token).into())
        })
    }

    /// Returns whether it was there.
    pub fn revoke_token<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move {
            let Some(token) = self.token(name).await? else { return Ok(false) };
            self.erase_token(&token, false).await.map(|()| true)
        })
    }

    async fn erase_token(&self, token: &Token, admin_follows: bool) -> Result<()> {
        self.0.progress.lock().announces = true;
        self.delete(Token::name_key(&token.name))?;
        self.delete(token.digest.key())?;
        if token.is_admin() && !admin_follows && !self.guarded().has_admin().await? {
            return Err(Error::constraint_violated(format!(
                "{:?} is the last token with admin on everything: create another first",
                token.name
            )));
        }
        Ok(())
    }

    async fn has_admin(&self) -> Result<bool> {
        let mut after = String::new();
        loop {
            let mut page = self.tokens(&after, TOKENS_PER_PAGE).await?;
            if page.iter().any(Token::is_admin) {
                return Ok(true);
            }
            let Some(last) = page.pop() else { return Ok(false) };
            after = last.name;
        }
    }

    async fn tokens_with(&self, digests: &[Digest]) -> Result<Vec<Token>> {
        let keys: Vec<_> = digests.iter().map(Digest::key).collect();
        let entries = self.guarded().multi_get(&keys).await?.into_iter();
        let missing = || Error::corruption("a token has a name, but no record");
        entries.map(|entry| decode(&entry.ok_or_else(missing)?.value)).collect()
    }
}
