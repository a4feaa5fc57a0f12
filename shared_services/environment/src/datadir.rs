//! A directory that belongs to one process and one network.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::{Secret, Testnet, create_directory, read_text, write_atomically};

/// A process's data directory, which is locked against other processes until this is dropped.
pub struct DataDir {
    path: PathBuf,
    _lock: File,
}

impl DataDir {
    pub(crate) fn open(path: &Path, testnet: &Testnet) -> Result<Self> {
        let datadir = Self {
            path: path.into(),
            _lock: lock_directory(path)?,
        };
        let marker = datadir.file("network.txt");
        let ours = testnet.identity();
        if !marker.exists() {
            write_atomically(&marker, format!("{ours}\n").as_bytes(), 0o644)?;
        }
        let theirs = read_text(&marker)?;
        ensure!(
            theirs.trim() == ours,
            "the datadir {} is from another network ({}), not from this one ({ours})",
            path.display(),
            theirs.trim()
        );
        Ok(datadir)
    }

    /// The path of a file in the directory.
    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// The secret in the file `name`, which is generated on first use.
    pub fn secret(&self, name: &str) -> Result<Secret> {
        let path = self.file(name);
        if !path.exists() {
            Secret::generate(&path)?;
        }
        Secret::read(&path)
    }
}

/// Creates the directory if it is missing, and locks it against other processes for as long as the
/// returned file is open.
pub fn lock_directory(path: &Path) -> Result<File> {
    let context = || format!("cannot use {} as a datadir", path.display());
    create_directory(path, 0o777).with_context(context)?;
    let lock = File::create(path.join("lock")).with_context(context)?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => bail!(
            "the datadir {} is in use by another process",
            path.display()
        ),
        Err(TryLockError::Error(error)) => Err(error).with_context(context),
    }
}
