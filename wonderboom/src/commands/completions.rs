//! `wonderboom completions`.

use std::io::{self, Write};

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;

use crate::cli::Cli;

pub(crate) fn run(shell: Shell) -> Result<()> {
    // `generate` panics if it cannot write, as to a closed pipe, so it is given a buffer.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "wonderboom", &mut script);
    Ok(io::stdout().write_all(&script)?)
}
