//! Where files come from, and who may stop the work.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use plait_core::Result;
use tokio::runtime::{Handle, RuntimeFlavor};

/// The scratch space of one query. Cheap to clone.
#[derive(Clone)]
pub struct Scratch {
    owner: Arc<dyn Owner>,
    written_bytes: Arc<AtomicU64>,
}

trait Owner: Send + Sync {
    fn file(&self) -> Result<File>;
    fn claim(&self, size_bytes: usize) -> Result<()>;
    fn check_deadline(&self) -> Result<()>;
}

struct Methods<T> {
    owner: T,
    file: fn(&T) -> Result<File>,
    claim: fn(&T, usize) -> Result<()>,
    check_deadline: fn(&T) -> Result<()>,
}

impl<T: Send + Sync> Owner for Methods<T> {
    fn file(&self) -> Result<File> {
        (self.file)(&self.owner)
    }

    fn claim(&self, size_bytes: usize) -> Result<()> {
        (self.claim)(&self.owner, size_bytes)
    }

    fn check_deadline(&self) -> Result<()> {
        (self.check_deadline)(&self.owner)
    }
}

impl Scratch {
    /// `file` makes an empty, nameless file, and `claim` is asked before each write to one.
    pub fn new<T: Send + Sync + 'static>(
        owner: T,
        file: fn(&T) -> Result<File>,
        claim: fn(&T, usize) -> Result<()>,
        check_deadline: fn(&T) -> Result<()>,
    ) -> Self {
        let owner = Arc::new(Methods { owner, file, claim, check_deadline });
        Self { owner, written_bytes: Arc::default() }
    }

    /// What it and its clones have written to files so far.
    pub fn written_bytes(&self) -> u64 {
        self.written_bytes.load(Ordering::Relaxed)
    }

    pub(crate) fn file(&self) -> Result<File> {
        self.owner.file()
    }

    pub(crate) fn claim(&self, size_bytes: usize) -> Result<()> {
        self.check_deadline()?;
        self.owner.claim(size_bytes)?;
        self.written_bytes.fetch_add(size_bytes as u64, Ordering::Relaxed);
        Ok(())
    }

    pub(crate) fn check_deadline(&self) -> Result<()> {
        self.owner.check_deadline()
    }
}

/// Runs long work in place, and lets other tasks move to another thread meanwhile.
pub fn blocking<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}
