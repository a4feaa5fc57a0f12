//! EIP-2335 keystores, and the directories in which the deposit CLI and Lighthouse keep them.

mod directory;
mod format;

pub use directory::{Directories, Stored};
pub use format::{Error, Keystore};

/// A keystore's password, which is zeroized when it is dropped.
pub type Password = zeroize::Zeroizing<String>;
