//! Deletes the documents whose time an index with `ttl_seconds` has run out.

use plait_core::Result;
use plait_query::{Filter, Sort};
use plait_value::{Object, Value};

use crate::{Collection, Hint};

const MOST_DOCUMENTS: usize = 1000;

impl Collection {
    /// Deletes some of those that have expired by `now_ms`, and returns whether more are left.
    pub async fn expire(&self, now_ms: i64) -> Result<bool> {
        let (context, transaction) = (self.context(), self.transaction());
        for index in self.ready() {
            let Some(ttl_seconds) = index.spec.ttl_seconds else { continue };
            let until = now_ms.saturating_sub_unsigned(ttl_seconds.saturating_mul(1000));
            let only = |name: &str, value| Object::from_iter([(name.to_owned(), value)]);
            let filter =
                only(&index.spec.keys[0].0, Value::Object(only("$lte", Value::Date(until))));
            let filter = Filter::parse(filter, &context)?;
            let hint = Hint::Index(index.stored.name().to_owned());
            let plan = self.choose(&filter, &Sort::default(), Some(&hint)).await?;
            let (mut matches, mut writer) =
                (self.matches(&plan, &filter, &context), self.writer()?);
            let (mut deleted, mut is_full) = (0, false);
            while !is_full && let Some(old) = matches.next_stored().await? {
                writer.delete(&old)?;
                deleted += 1;
                let size_bytes = transaction.written_bytes() + writer.pending_bytes();
                is_full = deleted >= MOST_DOCUMENTS
                    || size_bytes >= self.limits().max_transaction_bytes / 4;
            }
            writer.finish().await?;
            if is_full {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
