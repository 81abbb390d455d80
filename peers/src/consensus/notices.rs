//! Spares a follower the notice of a commit when entries, which carry it too, come right behind.
//!
//! The library sends an append without entries after every commit. That doubles the calls of a
//! busy shard, and the next entries wait for its reply. Raft allows for any message to be lost.

use std::time::Duration;

use futures::stream::{self, BoxStream, Stream, StreamExt};
use tokio::time::timeout;

/// An idle shard's followers learn of a commit this much later.
const PATIENCE: Duration = Duration::from_millis(3);

/// A heartbeat or a probe ends its stream, and so does not wait.
pub fn thinned<Append: Send + 'static>(
    appends: impl Stream<Item = Append> + Send + Unpin + 'static,
    is_notice: fn(&Append) -> bool,
) -> BoxStream<'static, Append> {
    let next = move |mut appends: stream::Fuse<_>| async move {
        let mut append = appends.next().await?;
        if is_notice(&append)
            && let Ok(Some(later)) = timeout(PATIENCE, appends.next()).await
        {
            append = later;
        }
        Some((append, appends))
    };
    stream::unfold(appends.fuse(), next).boxed()
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn is_notice(append: &&str) -> bool {
        append.starts_with("notice")
    }

    #[tokio::test]
    async fn a_notice_is_left_out_only_for_a_later_append() {
        let appends = ["a", "notice 1", "b", "c", "notice 2", "notice 3", "notice 4"];
        let expected = vec!["a", "b", "c", "notice 3", "notice 4"];
        let ending = thinned(stream::iter(appends), is_notice);
        assert_eq!(ending.collect().now_or_never(), Some(expected.clone()));
        let idle = thinned(stream::iter(appends).chain(stream::pending()), is_notice);
        assert_eq!(idle.take(expected.len()).collect::<Vec<_>>().await, expected);
    }
}
