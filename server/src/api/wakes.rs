//! Keeps a connection on its thread when it wakes itself.
//!
//! A request's body reaches its handler through a channel within the connection's own task. The
//! runtime takes that wake-up for a yield, and rouses another thread to steal the task, which
//! costs more than a whole small request.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use futures::task::AtomicWaker;

/// A future that wakes itself more often than this does mean to yield.
const POLLS_IN_A_ROW: usize = 3;

const IDLE: u8 = 0;
const POLLING: u8 = 1;
const WOKEN: u8 = 2;

#[derive(Default)]
struct Signal {
    state: AtomicU8,
    task: AtomicWaker,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WOKEN, SeqCst) == IDLE {
            self.task.wake();
        }
    }
}

/// Polls `future` again at once if it is woken while it is being polled.
pub async fn absorbing<F: Future>(mut future: Pin<&mut F>) -> F::Output {
    let signal = Arc::<Signal>::default();
    let waker = Waker::from(signal.clone());
    poll_fn(|task| {
        signal.task.register(task.waker());
        for _ in 0..POLLS_IN_A_ROW {
            signal.state.swap(POLLING, SeqCst);
            let poll = future.as_mut().poll(&mut Context::from_waker(&waker));
            if poll.is_ready()
                || signal.state.compare_exchange(POLLING, IDLE, SeqCst, SeqCst).is_ok()
            {
                return poll;
            }
        }
        task.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use super::*;

    #[derive(Default)]
    struct Task(AtomicU8);

    impl Wake for Task {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, SeqCst);
        }
    }

    /// Whether one poll finishes a future that wakes itself so often, and the wake-ups of its task.
    fn poll_once(mut wakes: usize) -> (bool, u8) {
        let restless = pin!(poll_fn(|context| {
            let Some(fewer) = wakes.checked_sub(1) else { return Poll::Ready(()) };
            wakes = fewer;
            context.waker().wake_by_ref();
            Poll::Pending
        }));
        let task = Arc::<Task>::default();
        let poll = pin!(absorbing(restless)).poll(&mut Context::from_waker(&task.clone().into()));
        (poll.is_ready(), task.0.load(SeqCst))
    }

    #[test]
    fn only_a_future_that_keeps_waking_itself_yields() {
        assert_eq!(poll_once(POLLS_IN_A_ROW - 1), (true, 0));
        assert_eq!(poll_once(POLLS_IN_A_ROW), (false, 1));
    }

    #[test]
    fn a_later_wake_up_reaches_the_task() {
        let (sender, receiver) = futures::channel::oneshot::channel();
        let (task, receiver) = (Arc::<Task>::default(), pin!(receiver));
        let (waker, mut future) = (task.clone().into(), pin!(absorbing(receiver)));
        assert!(future.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
        sender.send(7).unwrap();
        assert_eq!(task.0.load(SeqCst), 1);
        assert_eq!(future.poll(&mut Context::from_waker(&waker)), Poll::Ready(Ok(7)));
    }
}
