//! The `wonderboom` command.
//!
//! - `cli` is the whole command line, and `commands` has an operator's commands, one in each file.
//! - `args` has the flags and value types that several commands share.
//! - `lab` has everything that studies or attacks the protocol. An operator needs none of it.

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic if nobody is reading.
macro_rules! say {
    ($($arguments:tt)*) => {
        _ = std::io::Write::write_fmt(&mut std::io::stderr(), format_args!("{}\n", format_args!($($arguments)*)))
    };
}

mod args;
mod cli;
mod commands;
mod dashboard_proxy;
mod lab;
mod runtime;
mod shutdown;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    match cli::Cli::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            say!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
