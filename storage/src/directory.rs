//! The data directory: its lock, its format version and the names of what lies in it.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use plait_core::{Error, Result};

use crate::layout::FORMAT_VERSION;

const FORMAT: &str = "FORMAT";
/// Written first and renamed to [`FORMAT`] last, so that an interrupted creation is recognised.
const FORMAT_PENDING: &str = "FORMAT.pending";
const FORMAT_PREFIX: &str = "plait data format ";

pub struct Directory {
    path: PathBuf,
    /// The lock is on the directory itself, so that refusing it creates no file.
    handle: File,
    pub is_new: bool,
}

impl Directory {
    pub fn lock(path: &Path) -> Result<Self> {
        fs::create_dir_all(path).map_err(io_error("create the data directory", path))?;
        let handle = File::open(path).map_err(io_error("open the data directory", path))?;
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::unavailable(format!(
                "the data directory {} is in use by another process",
                path.display()
            )),
            TryLockError::Error(error) => io_error("lock the data directory", path)(error),
        })?;
        let mut directory = Self { path: path.to_owned(), handle, is_new: false };
        let format = path.join(FORMAT);
        match fs::read(&format) {
            Ok(text) => directory.check_format(&String::from_utf8_lossy(&text))?,
            Err(error) if error.kind() == ErrorKind::NotFound => directory.start_creating()?,
            Err(error) => return Err(io_error("read", &format)(error)),
        }
        Ok(directory)
    }

    fn check_format(&self, text: &str) -> Result<()> {
        let path = self.path.display();
        match text.trim().strip_prefix(FORMAT_PREFIX).and_then(|version| version.parse().ok()) {
            Some(FORMAT_VERSION) => Ok(()),
            Some(version) if version > FORMAT_VERSION => Err(Error::unsupported(format!(
                "the data directory {path} has format version {version}, which is newer than \
                 this Plait's version {FORMAT_VERSION}: upgrade Plait"
            ))),
            _ => Err(Error::unsupported(format!(
                "{path} is not a Plait data directory, or its {FORMAT} file is corrupt: \
                 expected \"{FORMAT_PREFIX}{FORMAT_VERSION}\""
            ))),
        }
    }

    fn start_creating(&mut self) -> Result<()> {
        self.is_new = true;
        let pending = self.path.join(FORMAT_PENDING);
        let entries = fs::read_dir(&self.path).map_err(io_error("list", &self.path))?;
        // The root of a fresh volume holds `lost+found`.
        let is_empty = entries.flatten().all(|entry| entry.file_name() == "lost+found");
        if !is_empty && !pending.exists() {
            return Err(Error::unsupported(format!(
                "{} is not a Plait data directory: it holds files but no {FORMAT} file; \
                 choose an empty directory",
                self.path.display()
            )));
        }
        let write = || {
            let mut file = File::create(&pending)?;
            writeln!(file, "{FORMAT_PREFIX}{FORMAT_VERSION}")?;
            file.sync_all()?;
            self.handle.sync_all()?;
            // The directory itself may be new to its parent.
            File::open(self.path.join("..")).map_or(Ok(()), |parent| parent.sync_all())
        };
        write().map_err(io_error("write", &pending))
    }

    pub fn finish_creating(&self) -> Result<()> {
        let incoming = self.incoming();
        fs::create_dir_all(&incoming).map_err(io_error("create", &incoming))?;
        if self.is_new {
            let format = self.path.join(FORMAT);
            fs::rename(self.path.join(FORMAT_PENDING), &format)
                .map_err(io_error("write", &format))?;
        }
        self.handle.sync_all().map_err(io_error("sync", &self.path))
    }

    /// When the format file was created, or its inode if the file system does not say.
    pub fn fingerprint(&self) -> Result<u64> {
        let format = self.path.join(FORMAT);
        let metadata = fs::metadata(&format).map_err(io_error("read", &format))?;
        let created = metadata.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        Ok(created.map_or(metadata.ino(), |time| time.as_nanos() as u64))
    }

    pub fn log(&self) -> PathBuf {
        self.path.join("log")
    }

    pub fn log_mark(&self) -> PathBuf {
        self.path.join("LOG_MARK")
    }

    pub fn data(&self) -> PathBuf {
        self.path.join("data")
    }

    pub fn leaderless(&self) -> PathBuf {
        self.path.join("leaderless")
    }

    pub fn leaderless_mark(&self) -> PathBuf {
        self.path.join("LEADERLESS_MARK")
    }

    /// Copies of shards on their way in from other nodes.
    pub fn incoming(&self) -> PathBuf {
        self.path.join("incoming")
    }
}

pub fn io_error<'a>(action: &'a str, path: &'a Path) -> impl FnOnce(io::Error) -> Error + 'a {
    move |error| Error::internal(format!("cannot {action} {}: {error}", path.display()))
}
