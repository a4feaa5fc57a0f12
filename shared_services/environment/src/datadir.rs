//! A directory that belongs to one process and one network.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::{Secret, Testnet, read_text, write_atomically};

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

    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// The secret in this file, which is drawn on first use.
    pub fn secret(&self, name: &str) -> Result<Secret> {
        let path = self.file(name);
        if !path.exists() {
            Secret::draw(&path)?;
        }
        Secret::read(&path)
    }
}

/// Creates the directory if need be, and keeps other processes out while the returned file is open.
pub fn lock_directory(path: &Path) -> Result<File> {
    let cannot = || format!("cannot use {} as a datadir", path.display());
    fs::create_dir_all(path).with_context(cannot)?;
    let lock = File::create(path.join("lock")).with_context(cannot)?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => bail!(
            "the datadir {} is in use by another process",
            path.display()
        ),
        Err(TryLockError::Error(error)) => Err(error).with_context(cannot),
    }
}
