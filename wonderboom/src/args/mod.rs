//! Flags and value types that several commands share.

pub(crate) mod execution;
pub(crate) mod fraction;
pub(crate) mod network;
pub(crate) mod process;
pub(crate) mod range;

/// Exits as the argument parser does on a usage error. It is for errors that involve several flags.
pub(crate) fn usage_error(message: String) -> ! {
    clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, message + "\n").exit()
}
