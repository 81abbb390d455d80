//! Notes that a request has read data which is derived from other data, and trails it.

use plait_core::Timestamp;

use super::Transaction;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CopyRead {
    pub name: String,
    /// The snapshot of its sources that it shows; `None` until it has been filled.
    pub reflects: Option<Timestamp>,
    /// The oldest that it may show to a reader of this snapshot.
    pub due: Timestamp,
}

impl CopyRead {
    pub fn is_overdue(&self) -> bool {
        self.reflects.is_none_or(|reflects| reflects < self.due)
    }
}

impl Transaction {
    pub fn note_copy(&self, copy: CopyRead) {
        let copies = &mut self.0.progress.lock().copies;
        if !copies.contains(&copy) {
            copies.push(copy);
        }
    }

    /// Those noted since the last call.
    pub fn take_copies(&self) -> Vec<CopyRead> {
        std::mem::take(&mut self.0.progress.lock().copies)
    }
}
