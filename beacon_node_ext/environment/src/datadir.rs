//! A directory that belongs to one process and one network.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use types::Root;
use zeroize::Zeroizing;

use crate::{Testnet, read_text, write_atomically};

pub struct DataDir {
    path: PathBuf,
    _lock: File,
}

impl DataDir {
    pub(crate) fn open(path: &Path, testnet: &Testnet) -> Result<Self> {
        let datadir = Self { path: path.into(), _lock: lock_directory(path)? };
        let (marker, ours) = (datadir.file("network.txt"), testnet.identity());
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

    /// The 32 random bytes in a file that only the owner can read. They are drawn on first use.
    pub fn secret(&self, name: &str) -> Result<Root> {
        let path = self.file(name);
        if !path.exists() {
            write_atomically(&path, format!("{}\n", Root::new(rand::random())).as_bytes(), 0o600)?;
        }
        read_secret(&path)
    }
}

/// Reads 32 bytes written in hex. An error does not quote the file, which is secret.
pub fn read_secret(path: &Path) -> Result<Root> {
    Zeroizing::new(read_text(path)?)
        .trim()
        .trim_matches(['"', '\''])
        .trim_start_matches("0X")
        .parse()
        .ok()
        .with_context(|| format!("{} does not hold 32 bytes in hex", path.display()))
}

/// Creates the directory if need be, and keeps other processes out while the returned file is open.
pub fn lock_directory(path: &Path) -> Result<File> {
    let cannot = || format!("cannot use {} as a datadir", path.display());
    fs::create_dir_all(path).with_context(cannot)?;
    let lock = File::create(path.join("lock")).with_context(cannot)?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => bail!("the datadir {} is in use by another process", path.display()),
        Err(TryLockError::Error(error)) => Err(error).with_context(cannot),
    }
}
